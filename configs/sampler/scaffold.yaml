name: scaffold
_target_: fedlangevin.samplers.Scaffold
