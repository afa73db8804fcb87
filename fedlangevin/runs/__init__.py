"""A job takes a problem through its warm start and the sampling loop, into a run folder."""
