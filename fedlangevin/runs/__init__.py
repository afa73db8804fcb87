"""A run: the warm start, the sampling loop, and the folder that they fill."""
