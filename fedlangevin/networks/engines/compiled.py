"""Small networks on a CPU, through our C++ kernels.

For a network like LeNet5 or ResNet-20, torch spends its time between layers rather than in them.
"""

import ctypes
import math

import torch
from torch import Tensor

from fedlangevin.kernels import compiler, steps
from fedlangevin.kernels.compiler import address
from fedlangevin.kernels.steps import Move
from fedlangevin.networks.engines.base import Engine, EngineSpec, UnsupportedError
from fedlangevin.networks.engines.templates import Templates
from fedlangevin.networks.engines.tracing import trace
from fedlangevin.potentials.base import Batch

# Beyond this, the weights outgrow a core's cache, and torch's own kernels do as well.
_MOST_PARAMETERS = 500_000
_PART = 32
_CHUNK_BYTES = 16 * 2**20

_ENTRY_POINTS = """
extern "C" void network_outputs(Groups groups, float* result) { outputs<Network>(groups, result); }
extern "C" void network_gradient(Groups groups, const int64_t* labels, const float* weights,
                                 float prior, float* result, float* losses) {
  gradient<Network>(groups, labels, weights, prior, result, losses);
}
extern "C" void network_descend(Groups groups, const int64_t* labels, const float* weights,
                                float prior, const Move* move, Operand controls, float* losses) {
  descend<Network>(groups, labels, weights, prior, *move, controls, losses);
}
"""


class _Groups(ctypes.Structure):
    _fields_ = [(name, ctypes.c_void_p) for name in ("x", "statistics", "inputs")] + [
        (name, ctypes.c_int64)
        for name in (
            "stride",
            "statistics_stride",
            "count",
            "examples",
            "input_size",
            "dimension",
            "threads",
        )
    ]


class CompiledEngine(Engine):
    name = "compiled"

    def __init__(self, task: EngineSpec) -> None:
        super().__init__(task)
        if (task.device.type, task.model.dtype, task.precision) != ("cpu", torch.float32, "full"):
            raise UnsupportedError("it runs in float32 on a CPU only")
        if task.likelihood.formula != "cross_entropy":
            raise UnsupportedError("it has only the plain categorical likelihood")
        if task.model.parameters.size > _MOST_PARAMETERS:
            raise UnsupportedError("the model is too large to gain from it")
        layers = trace(task)
        self._input_shape, self._classes = layers[0].shape, layers[-1].shape[0]
        templates = Templates(task.model, layers)
        library = compiler.load(*templates.headers, entry_points=templates.source + _ENTRY_POINTS)
        if library is None:
            raise UnsupportedError("there is no C++ compiler")
        self._library = library

    def capacity(self, examples: int) -> int:
        # Activations never leave the kernels: only inputs and gradients take room.
        floats = examples * math.prod(self._input_shape) + 2 * self.model.parameters.size
        return max(torch.get_num_threads(), _CHUNK_BYTES // (4 * floats))

    def outputs(self, x: Tensor, statistics: Tensor, inputs: Tensor) -> Tensor:
        inputs = inputs.contiguous()
        result = x.new_empty(*inputs.shape[:2], self._classes)
        self._library.network_outputs(self._groups(x, statistics, inputs), address(result))
        return result

    def gradient(
        self, x: Tensor, statistics: Tensor, batch: Batch, prior_precision: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        inputs, labels, weights = (tensor.contiguous() for tensor in batch[:3])
        parts = _parts(*weights.shape)
        if parts > 1:
            x, statistics = x.expand(parts, -1), statistics.expand(parts, -1)
            inputs = inputs.view(parts, -1, *self._input_shape)
        result, losses = x.new_empty(x.shape), x.new_empty(len(x))
        self._library.network_gradient(
            self._groups(x, statistics, inputs),
            address(labels),
            address(weights),
            ctypes.c_float(prior_precision / parts),
            address(result),
            address(losses),
        )
        if parts > 1:
            return result.sum(0, keepdim=True), losses.sum(0, keepdim=True)
        return result, losses

    def descend(
        self,
        move: Move,
        statistics: Tensor,
        batch: Batch,
        prior_precision: float,
        control: Tensor | None,
    ) -> Tensor | None:
        """Take the move as `Potential.descend` does, keeping each gradient in a core's cache.

        Return the losses; or None, having moved nothing, if the kernels cannot take this move.
        """
        if _parts(*batch.weights.shape) > 1 or (native := move.for_kernels(control)) is None:
            return None
        inputs, labels, weights = (tensor.contiguous() for tensor in batch[:3])
        losses = move.x.new_empty(move.x.shape[:2])
        self._library.network_descend(
            self._groups(move.x.flatten(0, 1), statistics, inputs),
            address(labels),
            address(weights),
            ctypes.c_float(prior_precision),
            native,
            steps.passed(control),
            address(losses),
        )
        return losses

    def _groups(self, x: Tensor, statistics: Tensor, inputs: Tensor) -> _Groups:
        # The kernels trust these shapes and types, so a mistake must be caught here.
        assert x.shape == (len(inputs), self.model.parameters.size) and x.stride(1) == 1
        assert inputs.shape[2:] == self._input_shape and x.dtype == inputs.dtype == torch.float32
        if self.model.statistics.size:
            assert statistics.shape == (len(x), self.model.statistics.size)
            assert statistics.stride(1) == 1 and statistics.dtype == torch.float32
        addresses = x.data_ptr(), statistics.data_ptr(), inputs.data_ptr()
        sizes = (*inputs.shape[:2], math.prod(self._input_shape), x.shape[1])
        return _Groups(
            *addresses, x.stride(0), statistics.stride(0), *sizes, torch.get_num_threads()
        )


def _parts(groups: int, examples: int) -> int:
    """Return how many parts a lone group is cut into, for the threads to share.

    It depends on the group's size alone, so the number of threads never changes the result.
    """
    return examples // _PART if groups == 1 and examples % _PART == 0 else 1
