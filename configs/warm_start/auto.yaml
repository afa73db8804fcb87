# None for the exact sampler, which finds the mode itself, and otherwise the federated one.
name: ${usual_warm_start:}
