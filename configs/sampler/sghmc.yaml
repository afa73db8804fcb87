name: sghmc
_target_: fedlangevin.samplers.SGHMC
