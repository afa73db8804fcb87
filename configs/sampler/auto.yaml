# Exact for a linear model of tables, and KroneckerSGHMC for a network, or KroneckerFALD within a
# tight budget. A job that names a prior, a warm start or another sampler's setting gets FedSGHMC
# or VR-FALD*: see docs/samplers.md.
name: ${default:sampler.name}
_target_: ${default:sampler._target_}
