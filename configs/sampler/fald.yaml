name: fald
_target_: fedlangevin.samplers.FALD
