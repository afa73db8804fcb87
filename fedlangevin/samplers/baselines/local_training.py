"""The clients' side of the federated baselines: steps of SGD or AdamW on each one's mean loss."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.networks import validation
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.virtual_batch import VirtualBatch
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.samplers.runtime.federated import ClientState

_BETAS, _EPSILON = (0.9, 0.99), 1e-8


@dataclass(frozen=True)
class Recipe(Record):
    """How one model is trained: by `sgd` or `adamw`, at this peak rate."""

    optimizer: str
    rate: float


def runs_of(recipes: list[Recipe]) -> Iterator[tuple[Recipe, slice]]:
    """Yield each run of models that share a recipe, and so can step together."""
    first = 0
    for recipe, same in itertools.groupby(recipes):
        count = len(list(same))
        yield recipe, slice(first, first + count)
        first += count


@dataclass(kw_only=True)
class TrainingState(ClientState):
    """Clients that train several models: the chains, and at first the rivals of a race."""

    x: Tensor
    """Each client's own weights, `[models, block, d]`."""
    received: Tensor
    """The server's weights, with which the round began."""
    velocity: Tensor
    """SGD's velocity, or AdamW's mean of the gradients."""
    squares: Tensor | None = None
    """AdamW's mean of the squared gradients."""
    control: Tensor | None = None
    """SCAFFOLD's c^i."""
    mean_control: Tensor | None = None
    """SCAFFOLD's c."""
    split: validation.Split | None = None
    sources: dict[tuple[int, bool], Callable[..., Batch]] = field(default_factory=dict)
    """The batches, by the number of models and by whether they leave out held-out examples."""
    measurer: VirtualBatch | None = None

    def keep(self, models: list[int]) -> None:
        """Go on with these models only, in this order."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.ndim == 3:
                vars(self)[name] = value[models]

    def adamw_step(
        self, models: slice, gradient: Tensor, rate: float, decay: float, k: int
    ) -> None:
        """Take torch's AdamW step, which is the models' step number k + 1."""
        if self.squares is None:
            self.squares = torch.zeros_like(self.x)
        mean = self.velocity[models].lerp_(gradient, 1 - _BETAS[0])
        squares = self.squares[models].lerp_(gradient.square_(), 1 - _BETAS[1])
        root = (squares / (1 - _BETAS[1] ** (k + 1))).sqrt_().add_(_EPSILON)
        x = self.x[models].mul_(1 - rate * decay)
        x.addcdiv_(mean, root, value=-rate / (1 - _BETAS[0] ** (k + 1)))

    def batch_statistics(self, potential: Potential, batch: Batch) -> Tensor:
        """Return each model's and client's normalisation statistics on that client's batch."""
        if not potential.statistics.numel():
            return self.x[..., :0]
        assert isinstance(potential, NetworkPotential)
        self.measurer = self.measurer or VirtualBatch(potential.network)
        rows = [
            self.measurer.measured(x, inputs)
            for of_model in self.x
            for x, inputs in zip(of_model, batch.inputs, strict=True)
        ]
        return torch.stack(rows).unflatten(0, self.x.shape[:2])


def of_mean_loss(batch: Batch) -> Batch:
    """Return the batch with weights that sum to 1 at each client. Gaussian clients have none."""
    if not isinstance(batch, Batch):
        return batch
    return batch._replace(weights=batch.weights / batch.weights.sum(1, keepdim=True))
