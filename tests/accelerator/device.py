"""A device that computes on the CPU, refuses to mix devices, and counts what a GPU would pay for.

Registering it changes torch for the whole process, so its tests have a process of their own.
"""

from collections import Counter
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)

aten = torch.ops.aten
_COPIES = (aten.copy_.default, aten._to_copy.default)
_INDEXING = (
    aten.index.Tensor,
    aten.index_put_.default,
    aten.index_put.default,
    aten._index_put_impl_.default,
)
_READS = (aten._local_scalar_dense.default, aten.equal.default, aten.nonzero.default)
_FREE = (aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view)


class Simulated(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, real):
        tensor = Tensor._make_wrapper_subclass(
            cls, real.shape, real.stride(), real.storage_offset(), dtype=real.dtype, device=DEVICE
        )
        tensor.real_values = real
        return tensor

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return Accelerator.current.compute(op, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update({k: v for k, v in vars(self).items() if k == "_is_param"})
        return memo.setdefault(id(self), copy)

    def __repr__(self):
        return f"Simulated({self.real_values!r})"


class Accelerator(TorchDispatchMode):
    """`counts` has the `operations`, those that `compute`, and the host's `reads`."""

    current = None

    def __init__(self, has_float64=True):
        super().__init__()
        self.has_float64, self.counts, self.tape = has_float64, Counter(), None

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return self.compute(op, args, kwargs or {})

    def compute(self, op, args, kwargs):
        if op is aten._efficientzerotensor.default:  # Autograd's, which has no memory.
            op = aten.zeros.default
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
        is_from = any(isinstance(t, Simulated) for t in tensors)
        asked = kwargs.get("device")
        is_to = is_from if asked is None else torch.device(asked).type == DEVICE.type
        if not (is_from or is_to):
            assert all(t.device != DEVICE for t in tensors), f"{op} has a tensor with no values"
            return op(*args, **kwargs)
        _refuse_mixing(op, args, tensors)
        is_read = op in _READS or not is_to or (op in _COPIES[:1] and args[0].is_cpu)
        is_free = op.is_view or op.overloadpacket in _FREE
        self.counts.update(operations=1, compute=not is_free, reads=is_read)
        real_args, real_kwargs = tree_map_only(Simulated, lambda t: t.real_values, (args, kwargs))
        real_kwargs |= {"device": torch.device("cpu")} if asked else {}
        real = op(*real_args, **real_kwargs)
        if self.tape is not None:
            if is_read or (op in _COPIES and any(t.is_cpu for t in tensors)):
                raise RuntimeError("operation not permitted when stream is capturing")
            self.tape += [(op, real_args, real_kwargs, real)] * (not is_free)
        if not is_to:
            return real
        result = tree_map_only(Tensor, self._placed, real)
        if op is aten.copy_.default:
            return args[0]
        if torch.Tag.inplace_view in op.tags:
            return return_and_correct_aliasing(op, args, kwargs, result)
        return (
            args[0]
            if op._schema.name.endswith("_") and real is not None
            else kwargs.get("out", result)
        )

    def _placed(self, real):
        if real.dtype == torch.float64 and not self.has_float64:
            raise TypeError("Cannot convert a tensor to float64, as the device does not have it.")
        return Simulated(real)

    def capture(self, work, device):
        """As a CUDA graph does: a replay runs no Python, and reads and writes the same memory."""
        self.tape = tape = []
        try:
            results = work()
        finally:
            self.tape = None

        def replay():
            self.counts.update(operations=1, compute=1)
            for op, args, kwargs, old in tape:
                for place, new in zip(
                    tree_leaves(old), tree_leaves(op(*args, **kwargs)), strict=True
                ):
                    if place is not new:
                        place.copy_(new)

        return replay, results


def _refuse_mixing(op, args, tensors):
    """Like CUDA, it takes the host's numbers and indices."""
    if op in _INDEXING and isinstance(args[0], Simulated):
        tensors = [t for t in tensors if not any(t is index for index in args[1])]
    is_written = op._schema.is_mutable and isinstance(args[0], Tensor) and args[0].is_cpu
    if op not in _COPIES and (is_written or any(t.is_cpu and t.ndim for t in tensors)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}")


class _FromPython(TorchFunctionMode):
    """torch makes tensors of Python's lists below the reach of a dispatch mode."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            function, args = torch.tensor, args[1:]
        if function in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return function(*args, **kwargs).to(device)
        if function in (Tensor.__getitem__, Tensor.__setitem__) and isinstance(args[0], Simulated):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(
                torch.as_tensor(p) if isinstance(p, list | np.ndarray) else p for p in parts
            )
            args = (
                args[0],
                index,
                *(torch.as_tensor(v) if isinstance(v, int | float) else v for v in args[2:]),
            )
        return function(*args, **kwargs)


@contextmanager
def running(has_float64=True):
    Accelerator.current = Accelerator(has_float64)
    with Accelerator.current, _FromPython(), torch.autograd.set_multithreading_enabled(False):
        yield Accelerator.current
