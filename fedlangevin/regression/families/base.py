"""What a family is: how its outcome is read, its likelihood, its priors and its predictions.

In η, rows go down and points across. `extras` has a last dimension for the family's own
parameters, on a scale where they are free: a positive one is its logarithm.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.federation.sums import Summable
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.design import Design


class AtRows(NamedTuple):
    """What `Family.at_rows` computes for a piece's rows, before random effects are added."""

    eta: Tensor
    extras: Tensor
    """The family's own parameters, in the form that `log_density` and `slopes` take."""
    rest: Tensor | None = None
    """The terms of each row's log-density in which no random effect appears."""


class Family(ABC):
    name: ClassVar[str]
    link: ClassVar[str]
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is called."""
    most_classes: ClassVar[int] = 0
    """How many labels its outcome may have, or 0 if that is a number."""
    takes_trials: ClassVar[bool] = False
    is_measurement: ClassVar[bool] = False
    """Whether η is the outcome's mean, in its units. Random effects then integrate exactly."""
    has_exposure: ClassVar[bool] = False
    """Whether the intercept depends on a unit, such as that of a time at risk."""
    is_log_linear: ClassVar[bool] = False
    """Whether its log-density is yη − exp(η), so that rows sharing an effect can be merged."""
    shows_intercept: ClassVar[bool] = True
    """False where the intercept is part of a baseline or of thresholds."""
    extras: tuple[str, ...] = ()
    """The names of its own parameters."""
    outputs = 1

    def __init__(self, design: Design) -> None:
        self.design = design

    @abstractmethod
    def outcome_sums(self, block: Block) -> Summable:
        """Return the sums of a site's outcomes that `locate` needs."""

    @abstractmethod
    def locate(self, sums: list[Summable]) -> tuple[float, float]:
        """Return the centre and the scale of η, from each site's `outcome_sums`."""

    def compressed(self, block: Block) -> Block:
        """Return a smaller block with the same likelihood if there is one, or else this block."""
        return block

    def prepared(self, block: Block, device: torch.device) -> Any:
        """Return what can be computed once for a piece's rows, which the piece keeps as `own`."""
        return None

    def at_rows(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> AtRows:
        """Compute the parts of the log-density that do not depend on the random effects."""
        return AtRows(eta, extras)

    @abstractmethod
    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor) -> Tensor:
        """Return each row's log-density, without `AtRows.rest` and without constants."""

    def log_likelihood(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> Tensor:
        """Sum `log_density` by site, as `[sites, points]`, for a model without random effects."""
        return piece.summed(self.log_density(eta, piece.y, piece.trials, extras))

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the log-density's derivative in η and minus its second, for random effects."""
        raise NotImplementedError

    def extras_prior(self, extras: Tensor, is_rstanarm: bool) -> Tensor:
        """Return each extra's negative log-prior (exponential by default), on η's scale."""
        return extras.exp() - extras

    def extras_law(self, is_rstanarm: bool) -> str:
        """Describe `extras_prior` in words."""
        return ", ".join(f"exponential on {name}" for name in self.extras)

    def reported(self, intercept: Tensor, extras: Tensor) -> dict[str, Tensor]:
        """Return the family's own rows of the table of coefficients, by name."""
        return dict(zip(self.extras, extras.exp().unbind(-1), strict=True))

    @abstractmethod
    def mean(self, eta: Tensor, extras: Tensor) -> Tensor:
        """Return the outcome's mean, or the classes' probabilities in a new last dimension."""

    def variance(self, mean: Tensor, extras: Tensor) -> Tensor:
        raise NotImplementedError

    @abstractmethod
    def draw(
        self, random: np.random.Generator, mean: np.ndarray, trials: np.ndarray, extras: np.ndarray
    ) -> np.ndarray:
        """Draw new outcomes; for classes, how many of the trials fall in the last class."""

    def expected(self, block: Block, eta: Tensor, extras: Tensor) -> Tensor:
        """Return the expected outcome of each row in the block. By default, this is `mean`."""
        return self.mean(eta, extras)
