"""`load_run`: from a folder to the run that it holds."""

from pathlib import Path

from torch import nn

from fedlangevin.potentials.likelihoods import LikelihoodLike
from fedlangevin.runs.reading.regression import Regression
from fedlangevin.runs.reading.run import Run
from fedlangevin.runs.reading.stored import StoredPosterior
from fedlangevin.runs.storage.folder import RunFolder


def load_run(
    path: str | Path,
    *,
    model: nn.Module | None = None,
    likelihood: LikelihoodLike | None = None,
    trust: bool = False,
    burn_in: int = 0,
    device: str = "auto",
) -> "Run":
    """Open a run folder. Nothing in it is executed.

    To predict with a model of your own, pass an instance as `model`, or `trust=True` to import the
    one that the run's config names. Draws up to iteration `burn_in` are left out.
    """
    stored = StoredPosterior(
        RunFolder(path),
        model=model,
        likelihood=likelihood,
        trust=trust,
        burn_in=burn_in,
        device=device,
    )
    return Regression(stored) if "design" in stored.record else Run(stored)
