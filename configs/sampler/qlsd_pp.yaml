name: qlsd_pp
_target_: fedlangevin.samplers.QLSDPlusPlus
