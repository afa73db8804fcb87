"""Passes over `[chains, clients, d]` on a CPU, for rows that are long enough to gain."""

import ctypes
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.kernels import compiler

_LEAST_NUMBERS = 2**15
"""In a row. Fewer are not worth a call, or the seconds of a build."""


class Rows(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("chains", "clients", "d", "threads")]


class Operand(ctypes.Structure):
    _fields_ = [("data", ctypes.c_void_p), ("chain", ctypes.c_int64), ("client", ctypes.c_int64)]


def library() -> Any:
    return compiler.load("moves", "steps")


def serve(x: Tensor, *others: Tensor | None) -> bool:
    """Whether the kernels can write to x, and read the others beside it."""
    return (
        x.ndim == 3
        and x.shape[2] >= _LEAST_NUMBERS
        and x.is_contiguous()
        and all(_is_plain(tensor, x) for tensor in (x, *others) if tensor is not None)
        and library() is not None
    )


def send(x: Tensor, anchor: Tensor, levels: int, block: int) -> tuple[Tensor, Tensor]:
    """Where the kernels `serve`: x − anchor rounded, which x loses, and each block's unit."""
    sent, units = torch.empty_like(x), x.new_empty(*x.shape[:2], math.ceil(x.shape[2] / block))
    _call("send", x, anchor, sent, units, ctypes.c_float(levels), ctypes.c_int64(block))
    return sent, units


def fill_with_normals(result: Tensor, bits: np.random.PCG64DXSM, unit: float) -> None:
    """Where the kernels `serve`: √2 erfinv(unit·n) of the generator's next int32. It stays put."""
    state = bits.state["state"]
    seed = b"".join(state[name].to_bytes(16, "little") for name in ("state", "inc"))
    _call("normals", result, ctypes.c_char_p(seed), ctypes.c_float(unit))


def _is_plain(tensor: Tensor, x: Tensor) -> bool:
    return (
        type(tensor) is Tensor
        and (tensor.is_cpu, tensor.dtype, tensor.requires_grad) == (True, torch.float32, False)
        and (tensor.layout, tensor.shape[2:]) == (torch.strided, x.shape[2:])
        and tensor.stride(2) == 1
        and all(size in (1, whole) for size, whole in zip(tensor.shape, x.shape, strict=True))
    )


def _call(name: str, x: Tensor, *arguments: object) -> None:
    rows = Rows(*x.shape, torch.get_num_threads())
    getattr(library(), name)(rows, *map(passed, (x, *arguments)))


def passed(argument: object) -> object:
    """A tensor, or None, as the kernels take it."""
    if not isinstance(argument, Tensor):
        return Operand() if argument is None else argument
    strides = (argument.stride(axis) * (argument.shape[axis] > 1) for axis in (0, 1))
    return Operand(argument.data_ptr(), *strides)
