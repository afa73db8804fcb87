"""A model, its likelihood, and the engine that runs them."""

import copy
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.data.images import PixelScale
from fedlangevin.data.streamed import PIECE, Streamed, in_memory, pieces
from fedlangevin.data.trees import Fields, Tree
from fedlangevin.devices import onto, require_float64, warn_if_bfloat16_is_slow
from fedlangevin.errors import InputError, first_line
from fedlangevin.models.networks import Linear
from fedlangevin.networks import probing, validity
from fedlangevin.networks.engines.base import Engine, EngineSpec
from fedlangevin.networks.engines.choice import EngineConfig, choose_engine
from fedlangevin.networks.engines.functional import LoopEngine
from fedlangevin.networks.features import Cut, find_cut
from fedlangevin.networks.likelihoods import next_token
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.likelihoods.custom import function_of, of_its_kind, suited, taking
from fedlangevin.networks.likelihoods.parameters import LikelihoodParameters
from fedlangevin.networks.likelihoods.several import members_read_by
from fedlangevin.networks.model import NO_LOGITS, FlatModel
from fedlangevin.networks.outputs import logits_of, members_of, with_members
from fedlangevin.networks.rough_inputs import blurred_by_bfloat16
from fedlangevin.networks.tensors import constants_following
from fedlangevin.networks.usage import Usage
from fedlangevin.randomness import seeded_globally

log = logging.getLogger(__name__)

_PROBE_EXAMPLES, _FURTHER_PROBES, _ROWS_FOR_ROUNDING = 3, 8, 256
MOST_OUTPUTS = 2**22
"""How many numbers one draw's outputs have in a chunk, unless a single example has more."""
_CPU, _AUTOMATIC = torch.device("cpu"), EngineConfig()


class Network:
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
        self.model = FlatModel(module, fields)
        if targets is not None:
            validity.refuse_spectral_norm(module)
        if self.model.dtype == torch.float64:
            require_float64(device, "The model is", "call model.float(), or use device=cpu")
        if computing.precision == "bfloat16":
            warn_if_bfloat16_is_slow(device)
        self.likelihood, self.pixels = likelihood.placed(self.model.dtype, device), pixels
        self.computing, self.device = computing, device
        self._use(usage or self.model.usage)
        self.keeps_type = False
        """Whether the model takes whole numbers as they are, as an embedding does."""
        if inputs is None:
            task = EngineSpec(
                self.model, self.likelihood, None, None, 1, True, computing.precision, device
            )
            self.engine: Engine = LoopEngine(task)
            self.model.move_to(device)
            return
        # Repeats fill the probe, since batch statistics need more than one example.
        rows = torch.arange(_PROBE_EXAMPLES) % len(inputs)
        few = in_memory(inputs[rows]).cpu()
        tried = list(inputs.hardest_batches()) if isinstance(inputs, Streamed) else [inputs]
        if isinstance(few, Tree):
            for batch in tried:
                self.model.try_on(batch)
        elif pixels is None:
            self.keeps_type = self._takes_as_stored(few, tried)
        if computing.precision == "bfloat16" and targets is not None:
            computing = self.computing = self._precise_enough(inputs)
        self._probe = self.prepare(few), None if targets is None else targets[rows].cpu()
        self.probe_outputs, _, _ = self.model.try_on(self._probe[0])
        unreached = []
        if targets is not None:
            self.likelihood = next_token.for_tokens(
                self.likelihood, module, *self._tokens(inputs, targets)
            )
            self._find_members(targets[rows])
            probing.check_weights_are_only_read(self.model, self._probe[0])
            validity.check_layers_are_its_own(self.model, module, self._probe[0])
            unreached = probing.unreached_by(self.model, self._probes(inputs))
            probing.keep_the_sampled_function(self.model, self._probe[0])
            if not getattr(inputs, "reorders", False):  # A sorted batch's rows cannot be compared.
                validity.check_examples_are_apart(
                    self.model, lambda order: self.prepare(in_memory(inputs[rows[order]]).cpu())
                )
            with _blaming_the_likelihood():
                self.likelihood = of_its_kind(self.likelihood, self.probe_outputs)
            self.check_targets(targets)
            self.suit_likelihood(targets)
            if unreached and self.likelihood.classifies and self.model.usage.members is None:
                probing.refuse_other_logits(self.model, self._probe[0], int(targets.max()) + 1)
            with _blaming_the_likelihood():
                used = LikelihoodParameters.used_by(
                    self.likelihood, self.probe_outputs, targets.cpu()
                )
            self.model.sample_also(used)
        self.engine = choose_engine(computing, self.model, self.likelihood, self._probe, device)
        if unreached:
            log.warning(probing.of_unreached(unreached))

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
        spread = torch.linspace(0, len(inputs) - 1, _FURTHER_PROBES * _PROBE_EXAMPLES).long()
        for rows in spread.split(_PROBE_EXAMPLES):
            yield self.prepare(in_memory(inputs[rows]).cpu())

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

    def suit_likelihood(self, targets: Tensor) -> None:
        with _blaming_the_likelihood():
            self.likelihood = suited(self.likelihood, self._varied_outputs(), targets.cpu())

    def check_targets(self, targets: Tensor, outputs: Tensor | None = None) -> None:
        outputs = self.probe_outputs if outputs is None else outputs
        with _blaming_the_likelihood():
            self.likelihood.check(outputs[: len(targets)], targets.cpu())

    def check(self, inputs: Any, targets: Tensor | None) -> None:
        """Refuse new examples that do not fit the model or the likelihood."""
        outputs = None
        if isinstance(inputs, Streamed | Tree):
            for batch in inputs.hardest_batches() if isinstance(inputs, Streamed) else [inputs]:
                with self.model.accepting(batch):
                    outputs = self.outputs(*self.model.initial, batch).to(self.model.dtype)
        elif self._has_another_length(inputs):
            with self.model.accepting(few := inputs[:_PROBE_EXAMPLES]):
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
        few = inputs if isinstance(inputs, Tree) else in_memory(inputs[:_PROBE_EXAMPLES])
        with self.engine.one_pass:
            cut = find_cut(self.model, self.prepare(onto(few, self.device)))
        return cut if cut is not None and cut.fits(examples) else None

    def features(self, cut: Cut, inputs: Any) -> Tensor:
        with self.engine.one_pass:
            return cut.features(inputs, lambda piece: self.prepare(onto(piece, self.device)))

    def after(self, cut: Cut, targets: Tensor | None, computing: EngineConfig) -> "Network":
        """Return the network after the cut: the same parameters and likelihood, on features."""
        tail, rows = copy.copy(self), torch.arange(_PROBE_EXAMPLES)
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

    def prepare(self, inputs: Any) -> Any:
        """Convert a batch of stored inputs to the form that the model takes."""
        if isinstance(inputs, Tree):
            return inputs
        if self.pixels is not None:
            return self.pixels.apply(inputs, self.model.dtype)
        return inputs if self.keeps_type else inputs.to(self.model.dtype)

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
