"""A model with its likelihood and its engine: everything that turns draws into predictions."""

import torch
from torch import Tensor, nn

from fedlangevin.data.images import PixelScale
from fedlangevin.errors import InputError, first_line
from fedlangevin.potentials.engines.base import Engine
from fedlangevin.potentials.engines.choice import choose_engine
from fedlangevin.potentials.likelihoods import Likelihood, Summaries
from fedlangevin.potentials.model import FlatModel

_PROBE_EXAMPLES = 3
_CPU = torch.device("cpu")


class Predictor:
    """`inputs` and `targets` are data that the model must fit; a few of them choose the engine."""

    def __init__(
        self,
        module: nn.Module,
        likelihood: Likelihood,
        inputs: Tensor,
        targets: Tensor | None = None,
        *,
        pixels: PixelScale | None = None,
        engine: str = "auto",
        precision: str = "full",
        device: torch.device = _CPU,
    ) -> None:
        self.model = FlatModel(module)
        self.likelihood, self.pixels = likelihood.placed(self.model.dtype, device), pixels
        self.precision, self.device = precision, device
        # Repeats fill the probe, since batch statistics need more than one example.
        rows = torch.arange(_PROBE_EXAMPLES) % len(inputs)
        self._keeps_integers = not inputs.is_floating_point() and pixels is None
        if self._keeps_integers:
            try:
                self.model.try_on(inputs[rows].cpu())
            except InputError:
                # Counts for a linear layer, unless they are tokens that an embedding lacks.
                self._keeps_integers = any(isinstance(m, nn.Embedding) for m in module.modules())
        if self._keeps_integers:
            values = inputs.reshape(len(inputs), -1).long()
            extremes = torch.stack([values.amin(1).argmin(), values.amax(1).argmax()])
            self.model.try_on(inputs[extremes].cpu())
        self._probe = self.prepare(inputs[rows].cpu())
        self._probe_targets = None if targets is None else targets[rows].cpu()
        self._probe_outputs, _, _ = self.model.try_on(self._probe)
        self.output_shape = self._probe_outputs.shape[1:]
        if targets is not None:
            self.check_targets(targets)
        self.engine = self.engine_for(self.model, engine)

    def check_targets(self, targets: Tensor) -> None:
        try:
            self.likelihood.check(self._probe_outputs[: len(targets)], targets.cpu())
        except (RuntimeError, IndexError, TypeError) as error:
            raise InputError(
                f"The likelihood fails on the model's outputs ({first_line(error)}). "
                "Make the outputs and the targets match."
            ) from error

    def probe_loss(self) -> float:
        """The initial model's loss on a few training examples."""
        assert self._probe_targets is not None
        return float(self.likelihood.nll(self._probe_outputs, self._probe_targets).sum())

    def engine_for(self, model: FlatModel, name: str = "auto") -> Engine:
        probe = (self._probe, self._probe_targets)
        return choose_engine(name, model, self.likelihood, probe, self.precision, self.device)

    def prepare(self, inputs: Tensor) -> Tensor:
        """Stored inputs as the model takes them."""
        if self.pixels is not None:
            return self.pixels.apply(inputs, self.model.dtype)
        return inputs if self._keeps_integers else inputs.to(self.model.dtype)

    @torch.no_grad()
    def outputs(self, x: Tensor, statistics: Tensor, inputs: Tensor) -> Tensor:
        """One draw's outputs for all the inputs, in float64 on the host."""
        # Copies, since a matrix product's rounding can depend on where its operands lie in memory.
        x, statistics = x.to(self.device, copy=True), statistics.to(self.device, copy=True)
        piece = self.engine.piece
        parts = []
        for chunk in inputs.split(piece * self.engine.capacity(piece)):
            prepared = self.prepare(chunk.to(self.device))
            whole = len(chunk) // piece * piece
            for part, width in ((prepared[:whole], piece), (prepared[whole:], len(chunk) - whole)):
                if len(part):
                    groups = part.unflatten(0, (-1, width))
                    shared = x.expand(len(groups), -1), statistics.expand(len(groups), -1)
                    parts.append(self.engine.outputs(*shared, groups).flatten(0, 1))
        return torch.cat(parts).cpu().double()


class ModelAverage:
    """The running mean of draws' predictions on fixed inputs, in float64."""

    def __init__(self, predictor: Predictor, inputs: Tensor, targets: Tensor | None = None) -> None:
        self.predictor, self.inputs = predictor, inputs
        self.targets = None if targets is None else targets.cpu()
        self.sums: Summaries = {}
        self.count = 0

    def add(self, draws: Tensor, statistics: Tensor) -> list[Summaries]:
        """Add one draw of every chain, `[chains, d]`, and return what each says alone."""
        alone = []
        for x, own_statistics in zip(draws, statistics.expand(len(draws), -1), strict=True):
            outputs = self.predictor.outputs(x, own_statistics, self.inputs)
            alone.append(self.predictor.likelihood.summarise(outputs, self.targets))
            for name, value in alone[-1].items():
                combine = torch.logaddexp if name.startswith("log_") else torch.add
                self.sums[name] = combine(self.sums[name], value) if self.count else value
            self.count += 1
        return alone

    def averages(self) -> Summaries:
        log_count = torch.tensor(self.count, dtype=torch.float64).log()
        return {
            name: total - log_count if name.startswith("log_") else total / self.count
            for name, total in self.sums.items()
        }

    def prediction(self) -> Tensor:
        return self.predictor.likelihood.prediction(self.averages())

    def scores(self) -> dict[str, float]:
        assert self.targets is not None
        return self.predictor.likelihood.scores(self.averages(), self.targets)
