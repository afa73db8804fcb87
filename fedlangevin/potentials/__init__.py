"""A potential owns the model and the data, and answers for all its clients at once."""
