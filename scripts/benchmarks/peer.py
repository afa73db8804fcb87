"""FedAvg and FALD on pfl, Apple's federated simulator. Each call is a round, with no scoring."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.baselines import PRIOR_PRECISION


def pfl_fedavg(
    module: nn.Module,
    clients: list[tuple[Tensor, Tensor]],
    batch: int,
    steps: int,
    rate: float,
    optimizer: type[torch.optim.SGD] = torch.optim.SGD,
    weight: float = 1.0,
) -> Callable[[], nn.Module]:
    """The clients are of one size, and descend `weight` times their mean loss."""
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.data.dataset import Dataset
    from pfl.data.federated_dataset import FederatedDataset
    from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
    from pfl.model.pytorch import PyTorchModel

    b, size = len(clients), len(clients[0][1])
    network: Any = copy.deepcopy(module).to(clients[0][0].device)
    network.loss = lambda x, y: weight * F.cross_entropy(network(x), y.long())
    network.metrics = lambda x, y: {}

    def examples_of(client: int) -> Any:
        orders = [torch.randperm(size) for _ in range(math.ceil(steps * batch / size))]
        rows = torch.cat(orders)[: steps * batch]
        return Dataset([part[rows] for part in clients[client]])

    turns, algorithm = itertools.cycle(range(b)), FederatedAveraging()
    data, rounds = FederatedDataset(examples_of, lambda: next(turns)), itertools.count(2)
    model = PyTorchModel(network, optimizer, torch.optim.SGD(network.parameters(), 1.0))
    local = NNTrainHyperParams(local_num_epochs=1, local_learning_rate=rate, local_batch_size=batch)
    algorithm._current_central_iteration = 1  # Its round 0 always evaluates.

    def one_round() -> nn.Module:
        until = NNAlgorithmParams(next(rounds), 10**9, b, 0)
        scoring = NNEvalHyperParams(local_batch_size=None)
        backend = SimulatedBackend(data, None)
        algorithm.run(until, backend, model, local, scoring, send_metrics_to_platform=False)
        return network

    return one_round


def pfl_fald(
    module: nn.Module, clients: list[tuple[Tensor, Tensor]], batch: int, steps: int, h: float
) -> Callable[[], nn.Module]:
    """FedAvg with a noisy optimizer, whose shared noise is drawn once for all clients."""
    b, (inputs, labels) = len(clients), clients[0]
    parameters = [p.to(inputs.device) for p in module.parameters()]
    noises: list[list[Tensor]] = []

    class Langevin(torch.optim.SGD):
        def __init__(self, parameters: Any, lr: float) -> None:
            super().__init__(parameters, lr, weight_decay=PRIOR_PRECISION / b, foreach=True)
            self._noises = iter(noises)

        @torch.no_grad()
        def step(self) -> None:  # type: ignore[override]
            super().step()
            torch._foreach_add_(
                self.param_groups[0]["params"], next(self._noises), alpha=math.sqrt(2 * h)
            )

    average = pfl_fedavg(module, clients, batch, steps, b * h, Langevin, len(labels))

    def one_round() -> nn.Module:
        noises[:] = [[torch.randn_like(p) for p in parameters] for _ in range(steps)]
        return average()

    return one_round
