"""The run folder on disk: what is written, and how it stays whole."""
