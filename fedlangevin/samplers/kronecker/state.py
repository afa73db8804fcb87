"""The states of a server that moves the point, and of clients that follow its moves."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.federation.transport import Transport
from fedlangevin.networks import validation
from fedlangevin.networks.virtual_batch import VirtualBatch
from fedlangevin.optim import KroneckerLangevin
from fedlangevin.potentials.base import Batch, FlatPrior
from fedlangevin.samplers.kronecker import tuning
from fedlangevin.samplers.kronecker.standardisation import Standardisation
from fedlangevin.samplers.runtime.base import Plan
from fedlangevin.samplers.runtime.differences import Centre
from fedlangevin.samplers.runtime.federated import ClientState


@dataclass(kw_only=True)
class KroneckerClientState(ClientState):
    """Clients that all stand at the server's point, as far as its rounded moves have told them."""

    point: Tensor
    last_move: Tensor
    unsent: Tensor | None
    """What rounding has left out of each client's gradients. It goes with the next."""
    point_units: Standardisation | None = None
    """The units of the point, the moves and the gradients. None stands for the weights' own."""
    split: validation.Split | None = None
    split_batches: Callable[..., Batch] | None = None

    @property
    def draw(self) -> Tensor:
        return self.weights(self.point - self.last_move / 2)

    def weights(self, point: Tensor) -> Tensor:
        """Return the model's weights at a point of the chain."""
        return point if self.point_units is None else self.point_units.weights(point)


@dataclass(kw_only=True)
class KroneckerServerState(Centre):
    """The server, whose optimizer moves `centre`. The clients stand at `announced`."""

    optimizer: KroneckerLangevin
    tuning: tuning.Tuning
    rates: Tensor | float = 0.0
    """Each chain's rate, before the schedule."""
    draw: Tensor
    units: Standardisation | None = None
    """The units of all its points. None stands for the weights' own."""
    virtual_inputs: Tensor | None = None
    """The batch whose normalisation statistics the model has. None keeps those of the start."""
    virtual_batch: VirtualBatch | None = None
    kinetic_sum: Tensor
    kinetic_count: int = 0

    def weights(self, point: Tensor) -> Tensor:
        """Return the model's weights at a point of the chain."""
        return point if self.units is None else self.units.weights(point)

    def present_statistics(self, clients: Transport) -> Tensor:
        """Return batch normalisation's statistics at the clients' point."""
        if self.virtual_inputs is None:
            return self.statistics
        if self.virtual_batch is None:  # A checkpoint holds only its inputs.
            self.virtual_batch = VirtualBatch(clients.site.network, self.virtual_inputs)
        return self.virtual_batch.statistics(self.weights(self.announced))

    def through_statistics(self, gradient: Tensor, prior: FlatPrior) -> Tensor:
        """Return what the clients' gradient lacks, since they hold the statistics fixed."""
        assert self.virtual_batch is not None
        lacking = self.virtual_batch.through(gradient - prior.gradient(self.announced))
        return lacking if self.units is None else self.units.gradient(lacking)

    def notes(self) -> list[str]:
        """Say how the data's units and batch normalisation were treated."""
        notes = []
        if self.units is not None:
            notes.append(
                "The data is raw, so the start and the prior are those for it standardised."
            )
        if self.virtual_inputs is not None:
            notes.append("Batch normalisation has the statistics of a virtual batch: keep them.")
        elif self.statistics.numel():
            notes.append("Batch normalisation keeps the statistics of the start.")
        return notes

    def kinetic_temperatures(self, plan: Plan) -> dict[str, float]:
        """Return each layer's kinetic temperature, as a mean over the draws so far."""
        if not self.kinetic_count:
            return {}
        sizes = torch.tensor(list(map(math.prod, plan.shapes.values())) or [plan.dimension])
        energies, found, first = self.kinetic_sum.cpu() * sizes / self.kinetic_count, {}, 0
        for layer, size in plan.layers.items():
            within = (sizes.cumsum(0) > first) & (sizes.cumsum(0) <= first + size)
            found[f"kinetic_temperature_{layer}"] = float(energies[within].sum()) / size
            first += size
        return found
