"""Judging draws: as they come, and at the end of a run."""
