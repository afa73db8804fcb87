name: vr_fald_star
_target_: fedlangevin.samplers.VRFALDStar
