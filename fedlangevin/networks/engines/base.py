"""What every engine does: gradients and outputs for groups of examples, in chunks.

A small convolution divides badly among threads, which wait for each other at every layer. Whole
chunks divide well, and torch releases the interpreter's lock while it computes.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.data.streamed import PIECE
from fedlangevin.devices import full_float32
from fedlangevin.graphs import CAPTURES, Replays
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.tensors import constants_following
from fedlangevin.potentials.base import Batch


def for_each(work: Callable[[slice], None], chunks: Sequence[slice], threads: int) -> None:
    """Do the work on every chunk, in parallel if there are enough chunks for the threads."""
    if threads > 1 and len(chunks) > max(1, threads // 2):
        list(_pool(threads, os.getpid()).map(work, chunks))
    else:
        for chunk in chunks:
            work(chunk)


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return a pool of threads that each keep torch to one core.

    `process` is only a key of the cache, since a forked process needs a pool of its own.
    """
    everyone = threading.Barrier(threads)

    def keep_to_one_core(_: int) -> None:
        torch.get_num_threads()  # A thread's first call resets its count to the process's default.
        torch.set_num_threads(1)
        everyone.wait()

    pool = ThreadPoolExecutor(threads, "fedlangevin")
    list(pool.map(keep_to_one_core, range(threads)))
    torch.set_num_threads(threads)  # The workers have changed that default too.
    return pool


_CPU_CHUNK_BYTES = 96 * 2**20
"""The bytes of all layers' outputs in a chunk. More leave the cache, and fewer waste calls."""
_LARGEST_PIECE = 256


Gradient = Callable[[Tensor, Tensor, Batch, float], tuple[Tensor, Tensor]]
"""A function like `Engine.gradient`."""


class UnsupportedError(Exception):
    """The engine cannot run this model; the message says why."""


def refuse_patches(module: nn.Module) -> None:
    """Refuse a module that has hooks or replaced methods.

    An engine that does not call the module knows a layer by its type, and by nothing else.
    """
    hooks = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
    for layer in module.modules():
        if any(
            getattr(layer, name) or getattr(nn.modules.module, f"_global{name}") for name in hooks
        ):
            raise UnsupportedError("it would leave out the model's hooks")
        if any(callable(getattr(type(layer), name, None)) for name in vars(layer)):
            raise UnsupportedError(f"a {type(layer).__name__} has had a method replaced")


@dataclass(frozen=True)
class EngineSpec:
    """The model, likelihood, inputs and device that an engine is built for."""

    model: FlatModel
    likelihood: Likelihood
    example_inputs: Any
    output_shape: tuple[int, ...] | None
    """The shape of one example's output, or None where inputs have no fixed shape."""
    example_bytes: int
    is_random: bool
    precision: str
    device: torch.device


class Engine:
    """A way to compute outputs and gradients for many groups, each with its own parameters.

    Points are `[groups, d]`, statistics `[groups, s]` and inputs `[groups, examples, ...]`.
    """

    name: str
    can_replay = False
    """Whether it launches the same kernels at every call. A module's own code may not."""

    def __init__(self, task: EngineSpec) -> None:
        self.task, self.model, self.is_random = task, task.model, task.is_random
        self._in_bfloat16 = task.precision == "bfloat16"
        # A pass swaps its tensors into the one module, and switches its layers' modes.
        self.one_pass = threading.Lock()
        self._has_our_likelihood = type(task.likelihood) in Likelihood.built_in.values()
        is_steady = self.can_replay and self._has_our_likelihood
        self._replays = Replays("the gradient") if is_steady else None
        self._chunk_bytes = _CPU_CHUNK_BYTES
        if task.device.type == "cuda":
            self._chunk_bytes = torch.cuda.get_device_properties(task.device).total_memory // 16
        elif task.device.type != "cpu":
            self._chunk_bytes = 2**29
        largest = PIECE if task.output_shape is None else _LARGEST_PIECE
        self.piece = max(1, min(largest, self._chunk_bytes // task.example_bytes))
        """How many examples make a group, in a pass over a whole data set."""

    def capacity(self, examples: int) -> int:
        """Return how many groups of this many examples go through at once."""
        parameter_bytes = self.model.parameters.size * self.model.dtype.itemsize
        return max(1, self._chunk_bytes // (examples * self.task.example_bytes + parameter_bytes))

    def side_by_side(self) -> int:
        """Return how many chunks of a gradient can be computed in parallel."""
        return 1

    def forward(self, tensors: dict[str, Tensor], inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def outputs(self, x: Tensor, statistics: Tensor, inputs: Any) -> Tensor:
        """Return each group's outputs, with dropout off."""
        with self.one_pass, self.model.evaluating():
            return self._run(self.model.tensors(x.contiguous(), statistics), inputs)

    def gradient(
        self, x: Tensor, statistics: Tensor, batch: Batch, prior_precision: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Return each group's gradient and loss.

        They are `prior_precision`·x + Σ_j weight_j ∇nll_j, and Σ_j weight_j nll_j.
        """
        gradient, losses = x.new_empty(x.shape), x.new_empty(len(x))
        capacity = self.capacity(batch.weights.shape[1])

        def differentiate(chunk: slice) -> None:
            out = gradient[chunk]
            losses[chunk] = self._differentiate(
                x[chunk], statistics[chunk], batch.groups(chunk), out
            )
            if prior_precision:
                out.add_(x[chunk], alpha=prior_precision)

        chunks = [slice(start, start + capacity) for start in range(0, len(x), capacity)]
        for_each(differentiate, chunks, self.side_by_side())
        return gradient, losses

    def step_gradient(
        self, x: Tensor, statistics: Tensor, batch: Batch, prior_precision: float
    ) -> Sequence[Tensor]:
        """Return what `gradient` does, by a CUDA graph if possible, since it runs at every step."""
        gradient = self._gradient_for_steps(x, batch)
        if self._replays is None or x.device.type not in CAPTURES:
            return gradient(x, statistics, batch, prior_precision)

        def work(x: Tensor, statistics: Tensor, *examples: Any) -> Sequence[Tensor]:
            return gradient(x, statistics, Batch(*examples), prior_precision)

        key = prior_precision, self.model.placements
        return self._replays.run(key, work, x, statistics, *batch[:3])

    def _gradient_for_steps(self, x: Tensor, batch: Batch) -> Gradient:
        """Return `gradient`, or a faster form of it for shapes that will recur."""
        return self.gradient

    @contextmanager
    def unrounded(self) -> Iterator[None]:
        """Return a context without bfloat16, TensorFloat-32 or any graph captured with them."""
        before = self._in_bfloat16, self._replays
        self._in_bfloat16, self._replays = False, None
        try:
            with full_float32():
                yield
        finally:
            self._in_bfloat16, self._replays = before

    def weighted_nll(self, outputs: Tensor, batch: Batch, parameters: dict[str, Tensor]) -> Tensor:
        with constants_following(None if self._has_our_likelihood else outputs.device):
            return self._weighted_nll(outputs, batch, parameters)

    def _weighted_nll(self, outputs: Tensor, batch: Batch, parameters: dict[str, Tensor]) -> Tensor:
        likelihood, learned = self.task.likelihood, self.model.of_likelihood
        if learned.tensors and not likelihood.takes_parameters_by_row:
            by_group = []
            for group, pair in enumerate(zip(outputs, batch.targets, strict=True)):
                with learned.at({name: parameters[name][group] for name in learned.tensors}):
                    by_group.append(likelihood.nll(*pair))
            return (torch.stack(by_group) * batch.weights).sum(1)
        rows = {k: parameters[k].repeat_interleave(outputs.shape[1], 0) for k in learned.tensors}
        with learned.at(rows):
            losses = likelihood.nll(outputs.flatten(0, 1), batch.targets.flatten(0, 1))
        return (losses.view(batch.weights.shape) * batch.weights).sum(1)

    def _differentiate(self, x: Tensor, statistics: Tensor, batch: Batch, out: Tensor) -> Tensor:
        # Contiguous, so that equal points give equal bits whether they are shared or not.
        parameters = self.model.parameters.unflatten(x.detach().contiguous())
        leaves = [tensor.requires_grad_() for tensor in parameters.values()]
        with torch.enable_grad():
            tensors = self.model.for_module(parameters) | self.model.statistics.unflatten(
                statistics
            )
            losses = self.weighted_nll(self._run(tensors, batch.inputs), batch, parameters)
            with self._backward_pass(tensors):
                parts = torch.autograd.grad(losses.sum(), leaves, materialize_grads=True)
        with torch.no_grad():  # In torch 2.6, an unused parameter's zeros require a gradient.
            torch._foreach_copy_(list(self.model.parameters.unflatten(out).values()), list(parts))
        return losses.detach()

    def _backward_pass(self, tensors: dict[str, Tensor]) -> AbstractContextManager[None]:
        return nullcontext()

    def _rounding(self, device: torch.device) -> AbstractContextManager[Any]:
        return torch.autocast(device.type, torch.bfloat16) if self._in_bfloat16 else nullcontext()

    def _run(self, tensors: dict[str, Tensor], inputs: Any) -> Tensor:
        with self._rounding(next(iter(tensors.values())).device):
            outputs = self.forward(tensors, inputs)
        if self.task.output_shape is None:
            return outputs.to(self.model.dtype)
        # A model that ends in `squeeze()` loses a dimension on one example.
        return outputs.reshape(*inputs.shape[:2], *self.task.output_shape).to(self.model.dtype)
