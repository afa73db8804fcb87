name: fed_sghmc
_target_: fedlangevin.samplers.FedSGHMC
