# None for the exact sampler, which finds the mode itself, and for a private one; else federated.
name: ${usual_warm_start:}
