name: sgd
_target_: fedlangevin.samplers.SGD
