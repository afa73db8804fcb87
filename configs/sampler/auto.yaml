# FedSGHMC for a network, and VR-FALD* for a linear model or one of the paper's experiments.
name: ${usual_sampler:name}
_target_: ${usual_sampler:_target_}
