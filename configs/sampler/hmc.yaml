name: hmc
_target_: fedlangevin.samplers.HMC
