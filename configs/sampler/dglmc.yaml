name: dglmc
_target_: fedlangevin.samplers.DGLMC
