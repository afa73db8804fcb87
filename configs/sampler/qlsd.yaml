name: qlsd
_target_: fedlangevin.samplers.QLSD
