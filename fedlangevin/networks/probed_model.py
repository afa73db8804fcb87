"""Making a model, a likelihood and the data fit one another, before any engine is chosen."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.data.images import PixelScale
from fedlangevin.data.streamed import PIECE, Streamed, in_memory
from fedlangevin.data.trees import Tree
from fedlangevin.devices import onto, require_float64, warn_if_bfloat16_is_slow
from fedlangevin.errors import InputError, first_line
from fedlangevin.networks import probing, validity
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import next_token
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.likelihoods.custom import function_of, of_its_kind, suited, taking
from fedlangevin.networks.likelihoods.parameters import LikelihoodParameters
from fedlangevin.networks.likelihoods.several import members_read_by
from fedlangevin.networks.model import NO_LOGITS, FlatModel
from fedlangevin.networks.outputs import MOST_OUTPUTS, logits_of, members_of, with_members
from fedlangevin.networks.rough_inputs import blurred_by_bfloat16
from fedlangevin.networks.tensors import constants_following
from fedlangevin.networks.usage import Usage
from fedlangevin.randomness import seeded_globally

log = logging.getLogger(__name__)

PROBE_EXAMPLES = 3
_FURTHER_PROBES, _ROWS_FOR_ROUNDING = 8, 256


class ProbedModel:
    """A model with its likelihood, and what trial passes on a few examples show of the two."""

    def __init__(
        self,
        model: FlatModel,
        likelihood: Likelihood,
        pixels: PixelScale | None,
        computing: EngineConfig,
        device: torch.device,
        usage: Usage | None,
    ) -> None:
        if model.dtype == torch.float64:
            require_float64(device, "The model is", "call model.float(), or use device=cpu")
        if computing.precision == "bfloat16":
            warn_if_bfloat16_is_slow(device)
        self.model, self.likelihood = model, likelihood.placed(model.dtype, device)
        self.pixels, self.computing, self.device = pixels, computing, device
        self._use(usage or model.usage)
        self.keeps_type = False
        """Whether the model takes whole numbers as they are, as an embedding does."""

    def _probe_inputs(self, inputs: Any, targets: Tensor | None) -> None:
        """Find the form in which the model takes these inputs, and keep a few as the probe."""
        # Repeats fill the probe, since batch statistics need more than one example.
        rows = torch.arange(PROBE_EXAMPLES) % len(inputs)
        few = in_memory(inputs[rows]).cpu()
        tried = list(inputs.hardest_batches()) if isinstance(inputs, Streamed) else [inputs]
        if isinstance(few, Tree):
            for batch in tried:
                self.model.try_on(batch)
        elif self.pixels is None:
            self.keeps_type = self._takes_as_stored(few, tried)
        if self.computing.precision == "bfloat16" and targets is not None:
            self.computing = self._precise_enough(inputs)
        self._probe = self.prepare(few), None if targets is None else targets[rows].cpu()
        self.probe_outputs, _, _ = self.model.try_on(self._probe[0])

    def _probe_loss(self, module: nn.Module, inputs: Any, targets: Tensor) -> list[str]:
        """Refuse a loss that cannot be sampled. Return the parameters that it does not reach."""
        rows, few = torch.arange(PROBE_EXAMPLES) % len(inputs), self._probe[0]
        self.likelihood = next_token.for_tokens(
            self.likelihood, module, *self._tokens(inputs, targets)
        )
        self._find_members(targets[rows])
        probing.check_weights_are_only_read(self.model, few)
        validity.check_layers_are_its_own(self.model, module, few)
        unreached = probing.unreached_by(self.model, self._probes(inputs))
        probing.keep_the_sampled_function(self.model, few)
        if not getattr(inputs, "reorders", False):  # A sorted batch's rows cannot be compared.
            validity.check_examples_are_apart(
                self.model, lambda order: self.prepare(in_memory(inputs[rows[order]]).cpu())
            )
        with _blaming_the_likelihood():
            self.likelihood = of_its_kind(self.likelihood, self.probe_outputs)
        self.check_targets(targets)
        self.suit_likelihood(targets)
        if unreached and self.likelihood.classifies and self.model.usage.members is None:
            probing.refuse_other_logits(self.model, few, int(targets.max()) + 1)
        with _blaming_the_likelihood():
            used = LikelihoodParameters.used_by(self.likelihood, self.probe_outputs, targets.cpu())
        self.model.sample_also(used)
        return unreached

    def prepare(self, inputs: Any) -> Any:
        """Convert a batch of stored inputs to the form that the model takes."""
        if isinstance(inputs, Tree):
            return inputs
        if self.pixels is not None:
            return self.pixels.apply(inputs, self.model.dtype)
        return inputs if self.keeps_type else inputs.to(self.model.dtype)

    def suit_likelihood(self, targets: Tensor) -> None:
        with _blaming_the_likelihood():
            self.likelihood = suited(self.likelihood, self._varied_outputs(), targets.cpu())

    def check_targets(self, targets: Tensor, outputs: Tensor | None = None) -> None:
        outputs = self.probe_outputs if outputs is None else outputs
        with _blaming_the_likelihood():
            self.likelihood.check(outputs[: len(targets)], targets.cpu())

    def _precise_enough(self, inputs: Any) -> EngineConfig:
        """Return `computing`, in full precision if bfloat16 would blur one of the inputs."""
        rows = torch.linspace(0, len(inputs) - 1, min(len(inputs), _ROWS_FOR_ROUNDING)).long()
        some = self.prepare(in_memory(inputs[rows]))
        if not isinstance(some, Tensor) or (column := blurred_by_bfloat16(some)) is None:
            return self.computing
        log.warning(
            "bfloat16 would round away the changes of input %d, which are small beside its size. "
            "So this run is in float32. To keep bfloat16, centre that input.",
            column,
        )
        return replace(self.computing, precision="full")

    def _tokens(self, inputs: Any, targets: Tensor) -> tuple[Tensor | None, Tensor]:
        """Return some examples' token ids, if the targets may be tokens, and their targets."""
        rows = torch.linspace(0, len(inputs) - 1, min(len(inputs), PIECE)).long()
        if targets.ndim != 2 or getattr(inputs, "reorders", False):
            rows = rows[:1]
        some = None if targets.ndim != 2 else in_memory(inputs[rows])
        return next_token.tokens_in(some, self.model.fields), targets[rows]

    def _use(self, usage: Usage) -> None:
        self.model.use(usage)
        if usage.members is not None:
            self.likelihood = taking(self.likelihood, usage.members, self.model.dtype, self.device)

    def _find_members(self, targets: Tensor) -> None:
        """Give a user's likelihood all of the model's outputs, unless it takes the logits alone."""
        inputs, members = self._probe[0], None
        with torch.no_grad(), seeded_globally(0):
            outputs = self.model.returned({}, inputs.clone())
        if not isinstance(outputs, Tensor) and (function := function_of(self.likelihood)):
            rows = inputs.wanted if isinstance(inputs, Tree) else torch.arange(len(inputs))
            count = getattr(inputs, "count", len(rows))
            own = {
                name: (one[rows] if one.shape[:1] == (count,) else one).to(self.device)
                for name, one in members_of(outputs)
            }
            floats = self.model.dtype if targets.is_floating_point() else None
            with constants_following(self.device):
                members = members_read_by(
                    function, with_members(outputs, own), targets.to(self.device, floats)
                )
        if members is None and self.model.usage.tensor_of(outputs) is not logits_of(outputs):
            raise InputError(NO_LOGITS)
        self._use(replace(self.model.usage, members=members))
        if members is not None:
            self.probe_outputs, _, _ = self.model.try_on(inputs)
        self.model.use(replace(self.model.usage, rank=self.probe_outputs.ndim))

    def _probes(self, inputs: Any) -> Iterator[Any]:
        """Yield the probe, and then other small batches, which may take other branches."""
        yield self._probe[0]
        spread = torch.linspace(0, len(inputs) - 1, _FURTHER_PROBES * PROBE_EXAMPLES).long()
        for rows in spread.split(PROBE_EXAMPLES):
            yield self.prepare(in_memory(inputs[rows]).cpu())

    def _takes_as_stored(self, few: Tensor, tried: Sequence[Tensor]) -> bool:
        if self.model.fields is not None:
            for inputs in tried:
                self._try_extremes(inputs, self.model.fields.split(inputs))
            return True
        if few.is_floating_point():
            return False
        try:
            self.model.try_on(few)
        except InputError:
            # The integers are counts to convert to floats, unless the model has an embedding.
            if not any(isinstance(layer, nn.Embedding) for layer in self.model.module.modules()):
                return False
        for inputs in tried:
            self._try_extremes(inputs, [inputs.reshape(len(inputs), -1).long()])
        return True

    def _try_extremes(self, inputs: Tensor, parts: Sequence[Tensor]) -> None:
        rows = [row for part in parts for row in (part.amin(1).argmin(), part.amax(1).argmax())]
        self.model.try_on(inputs[torch.stack(rows)].cpu())

    @torch.no_grad()
    def _varied_outputs(self) -> Tensor:
        """Return outputs at perturbed weights, since the initial ones may hide their range."""
        x, statistics = self.model.initial
        noise = torch.randn(4, len(x), generator=torch.Generator().manual_seed(0))
        points = x + noise * torch.tensor([[0.01], [0.03], [0.1], [0.3]])
        if self.probe_outputs.numel() > MOST_OUTPUTS:  # A language model's would fill the memory.
            points = points[-1:]
        device = next(self.model.module.parameters()).device
        with self.model.evaluating():
            parts = [
                self.model.outputs(
                    self.model.tensors(point.to(device), statistics.to(device)),
                    onto(self._probe[0], device).clone(),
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
