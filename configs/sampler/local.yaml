name: local
_target_: fedlangevin.samplers.LocalOnly
