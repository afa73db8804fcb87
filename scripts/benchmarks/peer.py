"""FALD on pfl, Apple's federated simulator: federated averaging with a noisy optimizer."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.baselines import PRIOR_PRECISION


def pfl_fald(
    module: nn.Module, clients: list[tuple[Tensor, Tensor]], batch: int, steps: int, h: float
) -> Callable[[], None]:
    """A round a call. The shared noise is drawn once for all clients, and nothing is evaluated."""
    from pfl.aggregate.simulate import SimulatedBackend
    from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
    from pfl.data.dataset import Dataset
    from pfl.data.federated_dataset import FederatedDataset
    from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
    from pfl.model.pytorch import PyTorchModel

    b, size = len(clients), len(clients[0][1])
    noises: list[list[Tensor]] = []
    network: Any = copy.deepcopy(module).to(clients[0][0].device)
    network.loss = lambda x, y: size * F.cross_entropy(network(x), y.long())
    network.metrics = lambda x, y: {}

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

    def examples_of(client: int) -> Any:
        rows = torch.randint(size, (steps * batch,))
        return Dataset([part[rows] for part in clients[client]])

    turns, algorithm = itertools.cycle(range(b)), FederatedAveraging()
    data, rounds = FederatedDataset(examples_of, lambda: next(turns)), itertools.count(2)
    model = PyTorchModel(network, Langevin, torch.optim.SGD(network.parameters(), 1.0))
    local = NNTrainHyperParams(
        local_num_epochs=1, local_learning_rate=b * h, local_batch_size=batch
    )
    algorithm._current_central_iteration = 1  # Its round 0 always evaluates.

    def one_round() -> None:
        noises[:] = [[torch.randn_like(p) for p in network.parameters()] for _ in range(steps)]
        until = NNAlgorithmParams(next(rounds), 10**9, b, 0)
        scoring = NNEvalHyperParams(local_batch_size=None)
        algorithm.run(
            until,
            SimulatedBackend(data, None),
            model,
            local,
            scoring,
            send_metrics_to_platform=False,
        )

    return one_round
