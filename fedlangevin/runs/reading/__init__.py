"""Using a run folder afterwards: predictions, new scores and summaries."""
