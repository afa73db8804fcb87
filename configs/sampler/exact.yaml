name: exact
_target_: fedlangevin.samplers.Exact
