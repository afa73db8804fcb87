"""What the server and the clients of both Kronecker samplers keep between rounds."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.federation.transport import Transport
from fedlangevin.networks import validation
from fedlangevin.networks.virtual_batch import VirtualBatch
from fedlangevin.potentials.base import Batch
from fedlangevin.samplers.kronecker import tuning
from fedlangevin.samplers.kronecker.roles import Role
from fedlangevin.samplers.kronecker.standardisation import Standardisation
from fedlangevin.samplers.runtime.differences import Centre
from fedlangevin.samplers.runtime.federated import ClientState


@dataclass(kw_only=True)
class KroneckerClientState(ClientState):
    """Clients that know the server's point, as far as its rounded moves have told them."""

    point: Tensor
    point_units: Standardisation | None = None
    """The units of the point, the moves and the gradients. None stands for the weights' own."""
    split: validation.Split | None = None
    split_batches: Callable[..., Batch] | None = None

    def weights(self, point: Tensor) -> Tensor:
        """Return the model's weights at a point of the chain."""
        return point if self.point_units is None else self.point_units.weights(point)


@dataclass(kw_only=True)
class KroneckerServerState(Centre):
    """The server, which moves `centre`. The clients know that point as `announced`."""

    roles: list[Role]
    tuning: tuning.Tuning
    draw: Tensor
    units: Standardisation | None = None
    """The units of all its points. None stands for the weights' own."""
    virtual_inputs: Tensor | None = None
    """The batch whose normalisation statistics the model has. None keeps those of the start."""
    virtual_batch: VirtualBatch | None = None

    def weights(self, point: Tensor) -> Tensor:
        """Return the model's weights at a point of the chain."""
        return point if self.units is None else self.units.weights(point)

    @property
    def is_trained(self) -> bool:
        """Whether the start was trained to its last layer, and so could predict already."""
        heads = [role for role in self.roles if role.kind == "head"] or self.roles[-1:]
        return all(role.is_trained for role in heads)

    def present_statistics(self, clients: Transport) -> Tensor:
        """Return batch normalisation's statistics at the clients' point."""
        if self.virtual_inputs is None:
            return self.statistics
        if self.virtual_batch is None:  # A checkpoint holds only its inputs.
            self.virtual_batch = VirtualBatch(clients.site.network, self.virtual_inputs)
        return self.virtual_batch.statistics(self.announced, self.weights)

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
