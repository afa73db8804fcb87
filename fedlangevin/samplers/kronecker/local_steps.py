"""The clients' side of KroneckerFALD: their state, and their two kinds of local step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.virtual_batch import VirtualBatch
from fedlangevin.optim.kronecker import sghmc_kick
from fedlangevin.optim.kronecker_metric import KroneckerMetric, PerChain, matrix_shape
from fedlangevin.optim.orthogonal import orthogonalised
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.samplers.kronecker.roles import Role
from fedlangevin.samplers.kronecker.state import KroneckerClientState

_ORTHOGONAL_SIZE = 0.3
"""The root mean square of an orthogonalised step, which is about that of Adam's on pure noise."""
_SQUARES_MEMORY = 0.02


@dataclass(kw_only=True)
class LocalState(KroneckerClientState):
    """Clients that each move a point of their own, `x`, between rounds."""

    x: Tensor
    velocity: Tensor
    """The mean of the gradients in orthogonalised steps, and the velocity in Langevin steps."""
    control: Tensor
    """h^i, a slow mean of the client's gradient."""
    mean_control: Tensor
    """h̄, the mean of all h^i."""
    gradient_sum: Tensor
    """The sum of the client's gradients since the last round."""
    roles: list[Role] = field(default_factory=list)
    prior_centre: Tensor
    decay_multipliers: Tensor
    squares: Tensor | None = None
    """Adam's mean of squares, for the tensors that are stepped entry by entry."""
    metrics: list[dict[str, Tensor]] | None = None
    """The server's metric, once it has sent one."""
    fixed_statistics: Tensor
    batch_inputs: Tensor | None = None
    """The inputs of the virtual batch, if the statistics are its."""
    measurer: VirtualBatch | None = None

    @property
    def draw(self) -> Tensor:
        return self.weights(self.point)

    def gradient(self, potential: Potential, batch: Batch) -> Tensor:
        """Return each client's ĝ^i at its own point, in the chain's units, and note the loss."""
        x, statistics = self.weights(self.x), self.fixed_statistics
        if self.batch_inputs is not None:
            assert isinstance(potential, NetworkPotential)
            self.measurer = self.measurer or VirtualBatch(potential.network, self.batch_inputs)
            statistics = self.measurer.statistics(x.flatten(0, 1)[:, None])
        gradient, self.loss = potential.given(potential.prior, statistics).estimate(x, batch)
        if self.measurer is not None:
            of_likelihood = gradient - potential.prior.gradient(x, 1 / potential.clients)
            gradient += self.measurer.through(of_likelihood.flatten(0, 1)[:, None]).view_as(x)
        return gradient if self.point_units is None else self.point_units.gradient(gradient)

    def orthogonal_direction(self, G: Tensor, shapes: Sequence[Sequence[int]], k: int) -> Tensor:
        """Return D for step k, from the mean gradient in `velocity`. It overwrites G.

        It is orthogonalised for a matrix, and Adam's for the other tensors.
        """
        sizes = list(map(math.prod, shapes))
        widths = [size * role.is_diagonal for size, role in zip(sizes, self.roles, strict=True)]
        if self.squares is None:
            self.squares = G.new_zeros(*G.shape[:2], sum(widths))
        parts = self.velocity.split(sizes, 2), G.split(sizes, 2), self.squares.split(widths, 2)
        for role, shape, mean, D, squares in zip(self.roles, shapes, *parts, strict=True):
            if role.is_diagonal:
                squares.lerp_(D.square(), max(_SQUARES_MEMORY, 1 / (k + 1)))
                # Without the mean, a client would take whole steps along its stale control
                # variate, in the rows of an embedding that it never sees.
                root = (squares + squares.mean(2, keepdim=True)).sqrt_()
                torch.div(mean * role.lr_multiplier, root.add_(1e-12), out=D)
            else:
                rows, columns = matrix_shape(shape)
                size = role.lr_multiplier * _ORTHOGONAL_SIZE * math.sqrt(max(rows, columns))
                direction = orthogonalised(mean.reshape(-1, rows, columns))
                D.copy_(direction.mul_(size).reshape(D.shape))
        return G

    def langevin_kick(
        self, G: Tensor, Z: Tensor, pull: Tensor, h: PerChain, shapes: Sequence[Sequence[int]]
    ) -> Tensor:
        """Return P^½[Z] − h (P[G] + pull) in the server's metric. Z is the same for all clients."""
        assert self.metrics is not None
        sizes, kicks = list(map(math.prod, shapes)), []
        # The metric has a row for each chain, so the clients go first.
        parts = (whole.transpose(0, 1).split(sizes, 2) for whole in (G, Z, pull))
        for shape, role, known, *own in zip(shapes, self.roles, self.metrics, *parts, strict=True):
            metric = KroneckerMetric(shape, known, role.is_diagonal)
            rotated = metric.clip_kick(metric.rotated(metric.tiles(own[0])))
            kicks.append(sghmc_kick(metric, rotated, own[1], own[2], h))
        return torch.cat(kicks, 2).transpose(0, 1)
