name: sgld
_target_: fedlangevin.samplers.SGLD
