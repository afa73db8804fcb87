"""Federated optimisers with a sampler's interface, to compare the samplers with."""
