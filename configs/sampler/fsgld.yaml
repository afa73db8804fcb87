name: fsgld
_target_: fedlangevin.samplers.FSGLD
