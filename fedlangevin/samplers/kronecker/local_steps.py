"""The clients' side of KroneckerFALD: their state, and their two kinds of local step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fedlangevin.graphs import Replays
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.virtual_batch import VirtualBatch
from fedlangevin.optim.kronecker_factors import matrix_shape
from fedlangevin.optim.kronecker_metric import KroneckerMetric, PerChain, by_entry
from fedlangevin.optim.orthogonal import orthogonalised
from fedlangevin.optim.stacks import Stacks, in_order
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.samplers.kronecker.roles import Role
from fedlangevin.samplers.kronecker.state import KroneckerClientState

_ORTHOGONAL_SIZE = 0.3
"""The root mean square of an orthogonalised step, which is about that of Adam's on pure noise."""
_SQUARES_MEMORY = 0.02


def metric_of(
    shapes: Sequence[Sequence[int]], roles: Sequence[Role], state: dict[str, Tensor], like: Tensor
) -> KroneckerMetric:
    are_diagonal = [role.is_diagonal for role in roles]
    return KroneckerMetric(shapes, are_diagonal, [r.lr_multiplier for r in roles], state, like)


class Directions:
    """Makes the D of a training step: orthogonalised for a matrix, and Adam's for the others."""

    def __init__(
        self, shapes: Sequence[Sequence[int]], roles: Sequence[Role], like: Tensor
    ) -> None:
        sizes = list(map(math.prod, shapes))
        matrices = {i: matrix_shape(shapes[i]) for i, r in enumerate(roles) if not r.is_diagonal}
        others = {i: size for i, size in enumerate(sizes) if i not in matrices}
        self.matrices, self.others = Stacks(sizes, matrices, like), Stacks(sizes, others, like)
        self._shapes = [matrices[members[0]] for members in self.matrices.members]
        scales = [role.lr_multiplier for role in roles]
        for index, shape in matrices.items():
            scales[index] *= _ORTHOGONAL_SIZE * math.sqrt(max(shape))
        self._scales = by_entry(scales, shapes, like)
        self._replays = Replays("the orthogonalised step")

    def of(self, mean: Tensor, squares: Tensor | None) -> Tensor:
        """Return D, from the mean gradient and the other tensors' means of squares."""
        reads = [mean] if squares is None else [mean, squares]
        return self._replays.run(None, lambda: [self._computed(mean, squares)], reads=reads)[0]

    def _computed(self, mean: Tensor, squares: Tensor | None) -> Tensor:
        stacks = zip(self.matrices.each_gathered(mean), self._shapes, strict=True)
        matrices = orthogonalised([stack.reshape(-1, *shape) for stack, shape in stacks])
        tensors = self.matrices.tensors([M.view(*mean.shape[:2], -1) for M in matrices])
        if squares is not None:
            # Without the mean, a client would take whole steps along its stale control variate,
            # in the rows of an embedding that it never sees.
            root = (squares + self.others.spread(self.others.means(squares))).sqrt_().add_(1e-12)
            tensors |= self.others.tensors(self.others.parts(self.others.gathered(mean) / root))
        return in_order(tensors).mul_(self._scales)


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
    metrics: dict[str, Tensor] | None = None
    """The weights' metrics as the server has sent them, each part with an axis for the clients."""
    metric: KroneckerMetric | None = None
    """A view of `metrics`."""
    directions: Directions | None = None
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
        """Return D for step k, from its gradient G and the mean gradient in `velocity`."""
        self.directions = self.directions or Directions(shapes, self.roles, G)
        if self.directions.others.order:
            latest = self.directions.others.gathered(G).square()
            if self.squares is None:
                self.squares = torch.zeros_like(latest)
            self.squares.lerp_(latest, max(_SQUARES_MEMORY, 1 / (k + 1)))
        return self.directions.of(self.velocity, self.squares)

    def langevin_kick(
        self, G: Tensor, Z: Tensor, pull: Tensor, h: PerChain, shapes: Sequence[Sequence[int]]
    ) -> Tensor:
        """Return P^½[Z] − h (P[G] + pull) in the server's metric. Z is the same for all clients."""
        if self.metric is None:
            assert self.metrics is not None
            parts = {name: part[:, 0] for name, part in self.metrics.items()}
            self.metric = metric_of(shapes, self.roles, parts, G)
        return self.metric.replayed_kick(G, Z, pull, h)
