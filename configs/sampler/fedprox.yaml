name: fedprox
_target_: fedlangevin.samplers.FedProx
