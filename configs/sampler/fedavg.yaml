name: fedavg
_target_: fedlangevin.samplers.FedAvg
