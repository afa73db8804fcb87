"""The engines that call the module itself, and so need to know nothing of its layers."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from fedlangevin.networks.engines.base import Engine
from fedlangevin.networks.engines.dropout import GroupDropout
from fedlangevin.networks.engines.folding import Folding
from fedlangevin.potentials.base import Batch
from fedlangevin.randomness import seeded_globally


class LoopEngine(Engine):
    """The engine that takes one group after another. It runs any module, and checks the others."""

    name = "loop"

    def capacity(self, examples: int) -> int:
        return 1

    def forward(self, tensors: dict[str, Tensor], inputs: Tensor) -> Tensor:
        first = {name: tensor[0] for name, tensor in tensors.items()}
        # A copy, as the module may write to its input and a batch may be used twice.
        return self.model.outputs(first, inputs[0].clone())[None]

    def _backward_pass(self, tensors: dict[str, Tensor]) -> AbstractContextManager[None]:
        """Keep the tensors swapped in, since a checkpointed block runs again on the way back."""
        return self.model.swapper.holding({name: tensor[0] for name, tensor in tensors.items()})

    def _differentiate(self, x: Tensor, statistics: Tensor, batch: Batch, out: Tensor) -> Tensor:
        if batch.dropout_seeds is not None:
            with seeded_globally(int(batch.dropout_seeds[0]), x.device):
                return super()._differentiate(x, statistics, batch, out)
        if self.is_random:
            with self.model.evaluating():
                return super()._differentiate(x, statistics, batch, out)
        return super()._differentiate(x, statistics, batch, out)


class VmapEngine(Engine):
    """The engine that takes all groups at once through `torch.vmap`."""

    name = "vmap"
    _dropout_seeds: Sequence[int] = ()

    def forward(self, tensors: dict[str, Tensor], inputs: Tensor) -> Tensor:
        def outputs(tensors: dict[str, Tensor], inputs: Tensor) -> Tensor:
            with Folding(GroupDropout(self._dropout_seeds)):
                return self.model.outputs(tensors, inputs)

        return torch.vmap(outputs)(tensors, inputs.clone())

    def _differentiate(self, x: Tensor, statistics: Tensor, batch: Batch, out: Tensor) -> Tensor:
        if batch.dropout_seeds is None:
            with self.model.evaluating() if self.is_random else nullcontext():
                return super()._differentiate(x, statistics, batch, out)
        self._dropout_seeds = batch.dropout_seeds.tolist()
        try:
            return super()._differentiate(x, statistics, batch, out)
        finally:
            self._dropout_seeds = ()
