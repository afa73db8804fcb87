"""The entries that every point of a run's curves has, so that any two runs can be compared."""

from fedlangevin.config.budget import Cost
from fedlangevin.records import prefixed


def point_of_curves(spent: Cost, passes: float, test_scores: dict[str, float]) -> dict[str, float]:
    """Return a point with all that the run has spent so far, and how well it now predicts.

    Its iteration and its seconds are those of a point from before the sampler's first step.
    """
    costs = {"rounds": spent.rounds, "bytes": spent.bytes, "passes": passes}
    point = {"iteration": 0, "seconds": 0.0} | prefixed("cost/", costs)
    return point | prefixed("test/", test_scores)
