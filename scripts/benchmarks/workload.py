"""A model and its clients, for our samplers and for a plain loop."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import baselines
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.data.images import PixelScale
from fedlangevin.data.published import digits
from fedlangevin.networks.batches import TensorSource
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import Categorical
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import FlatPrior

_PIXELS = PixelScale((0.3,), (0.32,))
STEP = 1e-9


def images(count: int, colour: bool = False) -> Examples:
    """Real digits, repeated: the benchmark needs no download."""
    train = digits().train
    inputs = F.pad(train.inputs, (2,) * 4).repeat(1, 3, 1, 1) if colour else train.inputs
    rows = torch.arange(count) % len(train)
    return Examples(inputs[rows], train.targets[rows])


@dataclass
class Workload:
    module: nn.Module
    examples: Examples
    device: torch.device

    def potential(
        self, clients: int = 20, engine: str = "auto", precision: str = "full"
    ) -> NetworkPotential:
        inputs, targets = self.examples.inputs, self.examples.targets
        network = Network(
            self.module,
            Categorical(),
            inputs,
            targets,
            pixels=_PIXELS,
            computing=EngineConfig(engine, precision),
            device=self.device,
        )
        data = Clients(self.examples, (len(targets) // clients,) * clients, range(clients))
        prior = FlatPrior(baselines.PRIOR_PRECISION)
        return NetworkPotential(network, TensorSource(data, network), prior)

    def scaled(self) -> tuple[Tensor, Tensor]:
        placed = self.examples.to(self.device)
        return _PIXELS.apply(placed.inputs, torch.float32), placed.targets

    def plain(self, batch: int, tau: int = 1, clients: int = 20) -> baselines.PlainFALD:
        return baselines.PlainFALD(self.module, self.divided(clients), batch, STEP, tau)

    def divided(self, clients: int = 20) -> list[tuple[Tensor, Tensor]]:
        x, y = self.scaled()
        return list(zip(x.chunk(clients), y.chunk(clients), strict=True))
