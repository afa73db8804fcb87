name: private_fald
_target_: fedlangevin.samplers.PrivateFALD
