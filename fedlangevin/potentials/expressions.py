"""A sampler's step, written as its paper writes it, and computed only once it is whole.

    step = -gamma * (g_hat(X) - g_hat(Y) + C) + spread * Noise(Z)
    potential.descend(step.move(), batch)

No tensor is made until `descend`, so that an engine can compute both gradients and move X in one
pass over the memory.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from fedlangevin.kernels.steps import Move


@dataclass(frozen=True)
class Gradient:
    """ĝ(`point`) − ĝ(`control`) + `offset`, with both estimates on one batch."""

    point: Tensor
    control: Tensor | None = None
    offset: Tensor | None = None

    def __sub__(self, other: "Gradient") -> "Gradient":
        assert self.control is None and other.control is None and other.offset is None
        return replace(self, control=other.point)

    def __add__(self, offset: Tensor) -> "Gradient":
        return replace(self, offset=offset if self.offset is None else self.offset + offset)

    def __rmul__(self, factor: float) -> "Step":
        return Step(factor, self)


@dataclass(frozen=True)
class Noise:
    """`spread` times `values`."""

    values: Tensor
    spread: float = 1.0

    def __rmul__(self, factor: float) -> "Noise":
        return Noise(self.values, factor * self.spread)


@dataclass(frozen=True)
class Step:
    """`factor` times a gradient, plus noise."""

    factor: float
    gradient: Gradient
    noise: Noise | None = None

    def __add__(self, noise: Noise) -> "Step":
        return Step(self.factor, self.gradient, noise)

    def move(self) -> Move:
        """Return the update that adds this step to the gradient's point."""
        assert self.noise is not None
        G, Z = self.gradient, self.noise
        return Move(G.point, -self.factor, Z.values, Z.spread, offset=G.offset, control=G.control)


def g_hat(point: Tensor) -> Gradient:
    """Return each client's mini-batch estimate of its ∇U^i, at its own point."""
    return Gradient(point)
