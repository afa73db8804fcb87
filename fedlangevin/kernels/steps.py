"""Arithmetic on `[chains, clients, d]`: in one pass on a CPU, and otherwise by torch."""

import ctypes
import math

import numpy as np
import torch
from torch import Tensor

from fedlangevin.kernels import compiler

_LEAST_NUMBERS = 2**15
"""In a row. Fewer are not worth a call, or the seconds of a build."""


class _Rows(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("chains", "clients", "d", "threads")]


class _Operand(ctypes.Structure):
    _fields_ = [("data", ctypes.c_void_p), ("chain", ctypes.c_int64), ("client", ctypes.c_int64)]


def serve(x: Tensor, *others: Tensor | None) -> bool:
    """Whether the kernels can write to x, and read the others beside it."""
    return (
        x.ndim == 3
        and x.shape[2] >= _LEAST_NUMBERS
        and x.is_contiguous()
        and all(_is_plain(tensor, x) for tensor in (x, *others) if tensor is not None)
        and compiler.load("steps") is not None
    )


def move(
    x: Tensor,
    gradient: Tensor,
    noise: Tensor,
    h: float,
    spread: float,
    velocity: Tensor | None = None,
    momentum: float = 0.0,
    preconditioner: Tensor | None = None,
    root: Tensor | None = None,
) -> None:
    """v ← βv − h P g + spread·√P·Z and x ← x + v; without a velocity, β is 0 and P is 1."""
    operands = velocity, gradient, noise, preconditioner, root
    if serve(x, *operands):
        _call("move", x, *operands, *map(ctypes.c_float, (momentum, h, spread)))
    elif velocity is None:
        x.add_(gradient, alpha=-h).add_(noise, alpha=spread)
    elif preconditioner is None or root is None:
        torch.add(noise * spread, velocity, alpha=momentum, out=velocity)
        x.add_(velocity.add_(gradient, alpha=-h))
    else:
        torch.add(noise * spread * root, velocity, alpha=momentum, out=velocity)
        x.add_(velocity.addcmul_(preconditioner, gradient, value=-h))


def exchange(gradient: Tensor, minus: Tensor, plus: Tensor) -> Tensor:
    """g ← g − minus + plus."""
    if not serve(gradient, minus, plus):
        return gradient.sub_(minus).add_(plus)
    _call("correct", gradient, None, minus, plus, None, gradient.new_empty(*gradient.shape[:2], 1))
    return gradient


def shifted_lengths(
    gradient: Tensor,
    offset: Tensor | None,
    squares: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """squares ← squares + g²; g ← g + offset. Returns each row's ‖weights·g‖."""
    if serve(gradient, offset, squares, weights):
        lengths = gradient.new_empty(*gradient.shape[:2], 1)
        _call("correct", gradient, squares, None, offset, weights, lengths)
        return lengths
    if squares is not None:
        squares.addcmul_(gradient, gradient)
    if offset is not None:
        gradient += offset
    return (gradient if weights is None else gradient * weights).norm(dim=2, keepdim=True)


def scale_rows(x: Tensor, factors: Tensor) -> None:
    """Most of the factors, `[chains, clients, 1]`, are 1."""
    if serve(x) and factors.dtype == x.dtype:
        _call("scale", x, factors)
    else:
        x *= factors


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
    rows = _Rows(*x.shape, torch.get_num_threads())
    getattr(compiler.load("steps"), name)(rows, *map(_passed, (x, *arguments)))


def _passed(argument: object) -> object:
    if not isinstance(argument, Tensor):
        return _Operand() if argument is None else argument
    strides = (argument.stride(axis) * (argument.shape[axis] > 1) for axis in (0, 1))
    return _Operand(argument.data_ptr(), *strides)
