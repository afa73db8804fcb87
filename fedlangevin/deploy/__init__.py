"""A run across institutions, on NVIDIA FLARE."""
