name: kronecker_fald
_target_: fedlangevin.samplers.KroneckerFALD
