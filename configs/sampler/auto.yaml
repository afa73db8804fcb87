# Exact for a linear model of tables, FedSGHMC for a network, and otherwise VR-FALD*.
name: ${usual_sampler:name}
_target_: ${usual_sampler:_target_}
