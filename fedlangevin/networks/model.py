"""A private copy of a torch module, seen as a function of flat vectors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from fedlangevin.data.trees import Fields, Tree
from fedlangevin.errors import InputError, first_line
from fedlangevin.networks.copying import private_copy, unshare_written
from fedlangevin.networks.likelihoods.parameters import LikelihoodParameters
from fedlangevin.networks.tensors import Layout, Swapper, move_attributes, named_as
from fedlangevin.networks.usage import Usage
from fedlangevin.randomness import seeded_globally

_RUNNING = ("running_mean", "running_var")
NO_LOGITS = (
    "The model must return one tensor with a row for each example: by itself, first in a tuple, "
    "or as `logits`. Wrap it in a module that does, or give a likelihood that takes its outputs."
)


class FlatModel:
    """A private copy of a module, with the layouts of its two flat vectors.

    `parameters` lays out what is sampled, and `statistics` batch normalisation's running
    statistics, of which each chain has a set. Frozen parameters, and the statistics of a frozen
    normalisation, stay in the module.
    """

    placements = 0
    """How often its tensors have moved in memory, which a captured CUDA graph would not notice."""
    usage = Usage()
    _is_evaluating = _has_run = False

    def __init__(self, module: nn.Module, fields: Fields | None = None) -> None:
        if any(map(nn.parameter.is_lazy, module.parameters())):
            raise InputError("The model's lazy layers have no shape yet: call it on a batch first.")
        sampled = {name for name, p in module.named_parameters() if p.requires_grad}
        self.module, self.fields = private_copy(module, module, sampled).cpu(), fields
        trainable = {name: p for name, p in self.module.named_parameters() if p.requires_grad}
        if not trainable:
            raise InputError("The model has no parameter with requires_grad=True: unfreeze some.")
        self.parameters = Layout(trainable)
        self.dtype = next(iter(trainable.values())).dtype
        if name := next((name for name, p in trainable.items() if p.is_complex()), None):
            raise InputError(
                f"The parameter {name!r} is complex, and only real ones are sampled. Keep it as "
                "torch.view_as_real(...), and call torch.view_as_complex on it in `forward`."
            )
        if {p.dtype for p in trainable.values()} not in ({torch.float32}, {torch.float64}):
            raise InputError(
                "Small steps need all sampled parameters in float32, or all in float64. Call "
                "model.float(); precision='bfloat16' rounds only the passes through it."
            )
        self.norms: dict[str, _BatchNorm] = {}
        for name, layer in self.module.named_modules():
            if isinstance(layer, _BatchNorm):
                self._freeze(name, layer)
            elif isinstance(layer, nn.RNNBase) and not layer.training:
                layer.train().dropout = 0.0  # cuDNN has no backward pass in evaluation mode.
        buffers = dict(self.module.named_buffers())
        names = [f"{norm}.{running}" for norm in self.norms for running in _RUNNING]
        self.statistics = Layout({name: buffers[name] for name in names})
        self.module.requires_grad_(False)
        self.of_likelihood = LikelihoodParameters({})
        self.initial = self.flatten(self.module.state_dict())
        self.move_to(torch.device("cpu"))

    def sample_also(self, of_likelihood: LikelihoodParameters) -> None:
        """Add the likelihood's parameters to the end of the flat vector, unseen by the module."""
        sampled = {name: self.named_tensors[name] for name in self.parameters.shapes}
        self.parameters, self.of_likelihood = Layout(sampled | of_likelihood.tensors), of_likelihood
        self.initial = self.flatten(self.named_tensors)

    def move_to(self, device: torch.device) -> None:
        move_attributes(self.module.to(device), device)
        self.placements += 1
        self.named_tensors = self.module.state_dict(keep_vars=True)
        self.swapper = Swapper(self.module)

    def use(self, usage: Usage) -> None:
        self.usage = usage
        usage.impose(self.module)

    def returned(self, tensors: Mapping[str, Tensor], inputs: Any) -> Any:
        """Return what the module does with these tensors swapped in. It may write to `inputs`."""
        dropout = self.usage.predicting() if self._is_evaluating else self.usage.as_sampled()
        with self.swapper.holding(tensors), dropout:
            if isinstance(inputs, Tree):
                return inputs.feed(self.module, self.dtype)
            if self.fields is None:
                return self.module(inputs)
            return self.fields.feed(self.module, inputs, self.dtype)

    def outputs(self, tensors: Mapping[str, Tensor], inputs: Any) -> Tensor:
        """Return what `returned` does, as the one tensor that the likelihood takes."""
        outputs = self.usage.tensor_of(self.returned(tensors, inputs))
        return inputs.rows_of(outputs) if isinstance(inputs, Tree) else outputs

    def _freeze(self, name: str, norm: _BatchNorm) -> None:
        if not norm.track_running_stats:
            raise InputError(
                f"The batch normalisation {name!r} keeps no statistics, so it would couple the "
                "examples of a batch. Build it with track_running_stats=True."
            )
        norm.eval()
        if norm.weight is None or norm.weight.requires_grad:
            self.norms[name] = norm

    def original(self) -> nn.Module:
        """Return a copy of the module, with the sampled parameters trainable again."""
        module = private_copy(self.module, self.module, self.parameters.shapes)
        for name, parameter in module.named_parameters():
            parameter.requires_grad_(name in self.parameters.shapes)
        return module

    def has_statistics(self) -> bool:
        """Whether the module came with statistics from an earlier training."""
        return any(bool(norm.num_batches_tracked) for norm in self.norms.values())

    def with_batch_statistics(self) -> "FlatModel":
        """Return a copy whose normalisation layers use each batch's own statistics."""
        training = private_copy(self, self.module, self.parameters.shapes)
        for norm in training.norms.values():
            norm.running_mean = norm.running_var = None
        training.move_to(torch.device("cpu"))
        training.statistics = Layout({})
        training.initial = self.initial[0], self.initial[1][:0]
        return training

    def flatten(self, state: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return the parameters and the statistics in a `state_dict` as two flat vectors."""
        return (
            self.parameters.flatten({**self.of_likelihood.tensors, **state}).to(self.dtype),
            self.statistics.flatten(state).to(self.dtype),
        )

    def tensors(self, x: Tensor, statistics: Tensor) -> dict[str, Tensor]:
        """Return the module's parameters and statistics by name, as views of the flat vectors."""
        return self.for_module(self.parameters.unflatten(x)) | self.statistics.unflatten(statistics)

    def for_module(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return these parameters without those that belong to the likelihood."""
        return {name: p for name, p in parameters.items() if name not in self.of_likelihood.tensors}

    def state_dict(self, x: Tensor, statistics: Tensor) -> dict[str, Tensor]:
        """Return the `state_dict` that the user's module loads to become this draw."""
        # Tensors are matched by identity, so that tied weights get the draw under each name.
        drawn = {
            id(self.named_tensors[name]): tensor
            for name, tensor in self.swapper.as_used(self.tensors(x, statistics)).items()
        }
        return {
            name: drawn.get(id(t), t).detach().cpu().clone() if isinstance(t, Tensor) else t
            for name, t in self.named_tensors.items()
        }

    def fixed_state(self) -> dict[str, Tensor]:
        """Return the frozen parameters and buffers that all draws share. Do not write to them."""
        names = self.tensors(*self.initial)
        varying = {id(self.named_tensors[name]) for name in names}
        return {
            name: t.detach().cpu()
            for name, t in self.named_tensors.items()
            if id(t) not in varying and isinstance(t, Tensor) and t.layout == torch.strided
        }

    def load_fixed(self, state: Mapping[str, Tensor]) -> None:
        """Load the frozen tensors into new memory, since the old may be shared with the user."""
        state = named_as(self.named_tensors, state)
        for name in state.keys() & self.named_tensors.keys():
            held, given = self.named_tensors[name], state[name]
            if held.shape != given.shape:
                raise InputError(
                    f"The model's frozen {name!r} has shape {list(held.shape)}, and the run's "
                    f"{list(given.shape)}: build the model as before."
                )
            if not torch.equal(held, given.to(held)):
                held.data = given.to(held, copy=True)
                self.placements += 1

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Turn dropout and its like off inside the context, then restore each layer's mode."""
        training, before = self.usage.switched(self.module), self._is_evaluating
        for layer in training:
            layer.training = False
        self._is_evaluating = True
        try:
            yield
        finally:
            self._is_evaluating = before
            for layer in training:
                layer.training = True

    def try_on(self, inputs: Any) -> tuple[Tensor, bool, int]:
        """Run the model once on these inputs, and refuse it if it cannot be sampled.

        Return its outputs, whether it is random, and the bytes of activations for one example.
        """
        if not self._has_run:
            with seeded_globally(0), torch.no_grad():
                self._has_run = unshare_written(
                    self.module, self.parameters.shapes, lambda: self.returned({}, inputs.clone())
                )
        sizes: list[int] = []

        def measure(layer: nn.Module, _: object, output: object) -> None:
            if isinstance(output, Tensor) and output.layout == torch.strided:
                sizes.append(output.nbytes)

        leaves = [layer for layer in self.module.modules() if not any(layer.children())]
        hooks = [layer.register_forward_hook(measure) for layer in leaves]
        buffers = {
            n: b.clone() for n, b in self.module.named_buffers() if b.layout == torch.strided
        }
        try:
            with self.accepting(inputs), seeded_globally(0), torch.no_grad():
                before = torch.get_rng_state()
                outputs = self.outputs({}, inputs.clone())
                is_random = not torch.equal(before, torch.get_rng_state())
        finally:
            for hook in hooks:
                hook.remove()
        for name, buffer in self.module.named_buffers():
            if name in buffers and not torch.equal(buffer, buffers[name]):
                raise InputError(
                    f"The model changes its buffer {name!r} whenever it runs, so it has no fixed "
                    "posterior. Call eval() on that layer."
                )
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != (len(inputs),):
            raise InputError(NO_LOGITS)
        if self.usage.drops is None:
            self.usage = replace(self.usage, drops=is_random)
        return outputs, is_random, (inputs.nbytes + sum(sizes)) // len(inputs)

    @contextmanager
    def accepting(self, inputs: Any) -> Iterator[None]:
        """Turn a failure inside the context into an error that the model refuses these inputs."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # The module fails in any way that the user's code can.
            if isinstance(inputs, Tree):
                names = inputs.content if isinstance(inputs.content, Mapping) else ()
                form = f"a batch of {', '.join(names) or 'these inputs'}"
            elif self.fields is not None:
                form = ", ".join(self.fields.names or [f"{len(self.fields.parts)} inputs"])
            else:
                form = f"inputs of shape {list(inputs.shape[1:])} and type {inputs.dtype}"
            raise InputError(
                f"The model does not accept {form} ({first_line(error)}). "
                "Change the model or the data to match."
            ) from error
