"""The prior, as the user states it and as a potential applies it."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.settings import POSITIVE, Record, Settings, setting


@dataclass(frozen=True)
class FlatPrior(Record):
    """U^0(x) = `precision`·‖x‖²/2."""

    precision: float

    def value(self, x: Tensor) -> Tensor:
        return x.square().sum(-1) * (self.precision / 2)

    def gradient(self, x: Tensor, share: float = 1.0) -> Tensor:
        return x * (self.precision * share)


@dataclass(frozen=True)
class GaussianPrior(Settings):
    """N(0, `variance`) on every sampled parameter."""

    section = "prior"

    variance: float = setting(1.0, POSITIVE, "Of the Gaussian prior on every sampled parameter")

    def flat(self) -> FlatPrior:
        return FlatPrior(1 / self.variance)
