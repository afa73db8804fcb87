"""A model, its likelihood, and the engine that runs them."""

import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.data.images import PixelScale
from fedlangevin.data.streamed import Streamed, in_memory, pieces
from fedlangevin.data.trees import Fields, Tree
from fedlangevin.devices import onto
from fedlangevin.models.networks import Linear
from fedlangevin.networks import probing, validity
from fedlangevin.networks.engines.base import Engine, EngineSpec
from fedlangevin.networks.engines.choice import EngineConfig, choose_engine
from fedlangevin.networks.engines.functional import LoopEngine
from fedlangevin.networks.features import Cut, find_cut
from fedlangevin.networks.likelihoods import next_token
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.probed_model import PROBE_EXAMPLES, ProbedModel
from fedlangevin.networks.usage import Usage

log = logging.getLogger(__name__)

_CPU, _AUTOMATIC = torch.device("cpu"), EngineConfig()


class Network(ProbedModel):
    """A model with its likelihood and engine, checked against the data.

    `inputs` and `targets` are data that the model must fit; a few of them choose the engine. To
    predict from inputs of no fixed shape needs no trial, and `inputs` is then None. Given
    `targets`, it finds the module's `usage`; without them it takes that of a stored run.
    """

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        inputs: Any,
        targets: Tensor | None = None,
        *,
        pixels: PixelScale | None = None,
        fields: Fields | None = None,
        computing: EngineConfig = _AUTOMATIC,
        device: torch.device = _CPU,
        usage: Usage | None = None,
    ) -> None:
        model = FlatModel(module, fields)
        if targets is not None:
            validity.refuse_spectral_norm(module)
        super().__init__(model, likelihood, pixels, computing, device, usage)
        if inputs is None:
            task = EngineSpec(
                self.model, self.likelihood, None, None, 1, True, computing.precision, device
            )
            self.engine: Engine = LoopEngine(task)
            self.model.move_to(device)
            return
        self._probe_inputs(inputs, targets)
        unreached = [] if targets is None else self._probe_loss(module, inputs, targets)
        self.engine = choose_engine(
            self.computing, self.model, self.likelihood, self._probe, device
        )
        if unreached:
            log.warning(probing.of_unreached(unreached))

    @property
    def has_coefficients(self) -> bool:
        """Whether it is one of our own linear models, whose weights are reported one by one."""
        return isinstance(self.model.module, Linear)

    @cached_property
    def training_engine(self) -> Engine:
        """An engine in which batch normalisation uses each batch's own statistics."""
        computing = replace(self.computing, engine="loop" if self.engine.name == "loop" else "auto")
        model = self.model.with_batch_statistics()
        return choose_engine(computing, model, self.likelihood, self._probe, self.device)

    def check(self, inputs: Any, targets: Tensor | None) -> None:
        """Refuse new examples that do not fit the model or the likelihood."""
        outputs = None
        if isinstance(inputs, Streamed | Tree):
            for batch in inputs.hardest_batches() if isinstance(inputs, Streamed) else [inputs]:
                with self.model.accepting(batch):
                    outputs = self.outputs(*self.model.initial, batch).to(self.model.dtype)
        elif self._has_another_length(inputs):
            with self.model.accepting(few := inputs[:PROBE_EXAMPLES]):
                outputs = self.outputs(*self.model.initial, few, self.model.dtype)
        if targets is not None:
            if isinstance(self.likelihood, next_token.NextToken):
                next_token.refuse_shifted(*self._tokens(inputs, targets))
            self.check_targets(targets, outputs)

    def _has_another_length(self, inputs: Any) -> bool:
        """Whether these are sequences of another length than the engine was chosen for."""
        example = self.engine.task.example_inputs
        are_tensors = isinstance(inputs, Tensor) and isinstance(example, Tensor)
        return are_tensors and inputs.shape[1:] != example.shape[1:]

    def cut(self, inputs: Any, examples: int) -> Cut | None:
        """Return the cut after the leading frozen layers, if so many examples' features fit.

        Return None if they would take too much memory, or if the model has no such cut.
        """
        few = inputs if isinstance(inputs, Tree) else in_memory(inputs[:PROBE_EXAMPLES])
        with self.engine.one_pass:
            cut = find_cut(self.model, self.prepare(onto(few, self.device)))
        return cut if cut is not None and cut.fits(examples) else None

    def features(self, cut: Cut, inputs: Any) -> Tensor:
        with self.engine.one_pass:
            return cut.features(inputs, lambda piece: self.prepare(onto(piece, self.device)))

    def after(self, cut: Cut, targets: Tensor | None, computing: EngineConfig) -> "Network":
        """Return the network after the cut: the same parameters and likelihood, on features."""
        tail, rows = copy.copy(self), torch.arange(PROBE_EXAMPLES)
        vars(tail).pop("training_engine", None)
        tail.model, tail.pixels, tail.computing = FlatModel(cut.tail), None, computing
        tail.model.sample_also(self.model.of_likelihood)
        targets = None if targets is None else targets[rows % len(targets)].cpu()
        tail._probe, tail.keeps_type = (cut.like[rows % len(cut.like)].cpu(), targets), True
        tail.probe_outputs, _, _ = tail.model.try_on(tail._probe[0])
        tail.engine = choose_engine(
            computing, tail.model, self.likelihood, tail._probe, self.device
        )
        return tail

    @contextmanager
    def likelihood_at(self, x: Tensor) -> Iterator[Likelihood]:
        """Yield the likelihood with its own parameters set from draw x, for outputs on the host."""
        learned, device = self.model.of_likelihood, getattr(self.likelihood, "device", None) or _CPU
        values = self.model.parameters.unflatten(x.to(device)) if learned.tensors else {}
        with torch.no_grad(), learned.at(values):
            yield self.likelihood

    @torch.no_grad()
    def outputs(
        self, x: Tensor, statistics: Tensor, inputs: Any, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """Return one draw's outputs on the host. For a large set, call it on its `chunks`."""
        # Copy them, since a matrix product's rounding can depend on where its operands lie in
        # memory.
        x, statistics = x.to(self.device, copy=True), statistics.to(self.device, copy=True)
        piece = self.engine.piece
        parts = []
        for chunk in pieces(inputs, piece * self.engine.capacity(piece)):
            prepared = self.prepare(onto(chunk, self.device))
            if isinstance(prepared, Tree):
                parts.append(self.engine.outputs(x[None], statistics[None], [prepared])[0])
                continue
            if self._has_another_length(prepared):
                loop = LoopEngine(replace(self.engine.task, output_shape=None))
                loop.one_pass = self.engine.one_pass
                parts += [
                    loop.outputs(x[None], statistics[None], [p])[0] for p in prepared.split(piece)
                ]
                continue
            even = len(chunk) // piece * piece
            for part, width in ((prepared[:even], piece), (prepared[even:], len(chunk) - even)):
                if len(part):
                    groups = part.unflatten(0, (-1, width))
                    shared = x.expand(len(groups), -1), statistics.expand(len(groups), -1)
                    parts.append(self.engine.outputs(*shared, groups).flatten(0, 1))
        return (parts[0] if len(parts) == 1 else torch.cat(parts)).cpu().to(dtype)
