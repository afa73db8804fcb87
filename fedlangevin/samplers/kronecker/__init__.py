"""The default sampler for networks, with its rules, its tuning and its state."""
