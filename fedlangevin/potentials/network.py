"""A model, its likelihood, and the engine that runs them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from fedlangevin.data.fields import Fields
from fedlangevin.data.images import PixelScale
from fedlangevin.errors import InputError, first_line
from fedlangevin.models.linear import Linear
from fedlangevin.potentials.engines.base import Engine
from fedlangevin.potentials.engines.choice import Computing, choose_engine
from fedlangevin.potentials.likelihoods.base import Likelihood
from fedlangevin.potentials.likelihoods.custom import suited
from fedlangevin.potentials.likelihoods.parameters import LikelihoodParameters
from fedlangevin.potentials.model import FlatModel

_PROBE_EXAMPLES = 3
_CPU, _AUTOMATIC = torch.device("cpu"), Computing()


class Network:
    """`inputs` and `targets` are data that the model must fit; a few of them choose the engine."""

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        inputs: Tensor,
        targets: Tensor | None = None,
        *,
        pixels: PixelScale | None = None,
        fields: Fields | None = None,
        computing: Computing = _AUTOMATIC,
        device: torch.device = _CPU,
    ) -> None:
        self.model = FlatModel(module, fields)
        self.likelihood, self.pixels = likelihood.placed(self.model.dtype, device), pixels
        self.computing, self.device = computing, device
        # Repeats fill the probe, since batch statistics need more than one example.
        rows = torch.arange(_PROBE_EXAMPLES) % len(inputs)
        self._keeps_type = pixels is None and self._takes_as_stored(inputs, rows)
        probe_inputs = self.prepare(inputs[rows].cpu())
        self._probe = probe_inputs, None if targets is None else targets[rows].cpu()
        self.probe_outputs, _, _ = self.model.try_on(probe_inputs)
        self.output_shape = self.probe_outputs.shape[1:]
        if targets is not None:
            self.check_targets(targets)
            self.suit_likelihood(targets)
            with _blaming_the_likelihood():
                used = LikelihoodParameters.used_by(
                    self.likelihood, self.probe_outputs, targets.cpu()
                )
            self.model.sample_also(used)
        self.engine = choose_engine(computing, self.model, self.likelihood, self._probe, device)

    @property
    def is_linear(self) -> bool:
        """Whether its parameters are coefficients, which have no symmetries."""
        return isinstance(self.model.module, Linear)

    @cached_property
    def training_engine(self) -> Engine:
        """One in which batch normalisation uses each batch's own statistics."""
        computing = replace(self.computing, engine="loop" if self.engine.name == "loop" else "auto")
        model = self.model.with_batch_statistics()
        return choose_engine(computing, model, self.likelihood, self._probe, self.device)

    def suit_likelihood(self, targets: Tensor) -> None:
        with _blaming_the_likelihood():
            self.likelihood = suited(self.likelihood, self._varied_outputs(), targets.cpu())

    def check_targets(self, targets: Tensor) -> None:
        with _blaming_the_likelihood():
            self.likelihood.check(self.probe_outputs[: len(targets)], targets.cpu())

    @contextmanager
    def likelihood_at(self, x: Tensor) -> Iterator[Likelihood]:
        """The likelihood of one draw, for outputs on the host."""
        learned, device = self.model.of_likelihood, getattr(self.likelihood, "device", None) or _CPU
        values = self.model.parameters.unflatten(x.to(device)) if learned.tensors else {}
        with torch.no_grad(), learned.at(values):
            yield self.likelihood

    def prepare(self, inputs: Tensor) -> Tensor:
        """Stored inputs as the model takes them."""
        if self.pixels is not None:
            return self.pixels.apply(inputs, self.model.dtype)
        return inputs if self._keeps_type else inputs.to(self.model.dtype)

    @torch.no_grad()
    def outputs(self, x: Tensor, statistics: Tensor, inputs: Tensor) -> Tensor:
        """One draw's outputs for all the inputs, in float64 on the host."""
        # Copies, since a matrix product's rounding can depend on where its operands lie in memory.
        x, statistics = x.to(self.device, copy=True), statistics.to(self.device, copy=True)
        piece = self.engine.piece
        parts = []
        for chunk in inputs.split(piece * self.engine.capacity(piece)):
            prepared = self.prepare(chunk.to(self.device))
            even = len(chunk) // piece * piece
            for part, width in ((prepared[:even], piece), (prepared[even:], len(chunk) - even)):
                if len(part):
                    groups = part.unflatten(0, (-1, width))
                    shared = x.expand(len(groups), -1), statistics.expand(len(groups), -1)
                    parts.append(self.engine.outputs(*shared, groups).flatten(0, 1))
        return torch.cat(parts).cpu().double()

    def _takes_as_stored(self, inputs: Tensor, rows: Tensor) -> bool:
        if self.model.fields is not None:
            self._try_extremes(inputs, self.model.fields.split(inputs))
            return True
        if inputs.is_floating_point():
            return False
        try:
            self.model.try_on(inputs[rows].cpu())
        except InputError:
            # Counts for a linear layer, unless they are tokens that an embedding lacks.
            if not any(isinstance(layer, nn.Embedding) for layer in self.model.module.modules()):
                return False
        self._try_extremes(inputs, [inputs.reshape(len(inputs), -1).long()])
        return True

    def _try_extremes(self, inputs: Tensor, parts: Sequence[Tensor]) -> None:
        rows = [row for part in parts for row in (part.amin(1).argmin(), part.amax(1).argmax())]
        self.model.try_on(inputs[torch.stack(rows)].cpu())

    @torch.no_grad()
    def _varied_outputs(self) -> Tensor:
        """At other weights than the first, which may hide what the model's outputs can be."""
        x, statistics = self.model.initial
        noise = torch.randn(4, len(x), generator=torch.Generator().manual_seed(0))
        points = x + noise * torch.tensor([[0.01], [0.03], [0.1], [0.3]])
        device = next(self.model.module.parameters()).device
        with self.model.evaluating():
            parts = [
                self.model.outputs(
                    self.model.tensors(point.to(device), statistics.to(device)),
                    self._probe[0].to(device, copy=True),
                )
                for point in points
            ]
        outputs = torch.cat(parts).cpu()
        is_finite = outputs.reshape(len(outputs), -1).isfinite().all(1)
        return outputs[is_finite] if is_finite.any() else self.probe_outputs


@contextmanager
def _blaming_the_likelihood() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, IndexError, TypeError) as error:
        raise InputError(
            f"The likelihood fails on the model's outputs ({first_line(error)}). "
            "Make the outputs and the targets match."
        ) from error
