name: lsd
_target_: fedlangevin.samplers.LSD
