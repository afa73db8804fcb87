name: psgld
_target_: fedlangevin.samplers.PSGLD
