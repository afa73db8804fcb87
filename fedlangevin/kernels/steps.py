"""A sampler's move, its noise and its rounding: in C++ on a CPU, and otherwise in torch."""

import ctypes
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.kernels import compiler

_LEAST_NUMBERS = 2**15
"""The shortest row that the kernels take. A shorter one is not worth a call, or a build."""


class Rows(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("chains", "clients", "d", "threads")]


class Operand(ctypes.Structure):
    _fields_ = [("data", ctypes.c_void_p), ("chain", ctypes.c_int64), ("client", ctypes.c_int64)]


def library() -> Any:
    return compiler.load("moves", "steps")


def supports(x: Tensor, *others: Tensor | None) -> bool:
    """Whether the kernels can write to x, and read the others beside it."""
    return (
        x.ndim == 3
        and x.shape[2] >= _LEAST_NUMBERS
        and x.is_contiguous()
        and all(_is_plain(tensor, x) for tensor in (x, *others) if tensor is not None)
        and library() is not None
    )


def send(x: Tensor, anchor: Tensor, levels: int, block: int) -> tuple[Tensor, Tensor]:
    """Round x − anchor and subtract the result from x. Return it, and each block's unit.

    Call this only where `supports` is true.
    """
    sent, units = torch.empty_like(x), x.new_empty(*x.shape[:2], math.ceil(x.shape[2] / block))
    _call("send", x, anchor, sent, units, ctypes.c_float(levels), ctypes.c_int64(block))
    return sent, units


def fill_with_normals(result: Tensor, bits: np.random.PCG64DXSM, unit: float) -> None:
    """Fill `result` with √2 erfinv(unit·n), for each of the generator's next int32 values n.

    The generator does not advance. Call this only where `supports` is true.
    """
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
    """Convert a tensor or None to the kernels' `Operand`, and leave all else as it is."""
    if not isinstance(argument, Tensor):
        return Operand() if argument is None else argument
    strides = (argument.stride(axis) * (argument.shape[axis] > 1) for axis in (0, 1))
    return Operand(argument.data_ptr(), *strides)


class _Move(ctypes.Structure):
    _fields_ = [
        ("rows", Rows),
        ("operands", Operand * 9),
        ("numbers", ctypes.c_float * 4),
    ]


@dataclass
class Move:
    """One update of x along a gradient g, which C++ or torch can take.

    v ← βv − h P g + spread·√P·Z;  x ← x + stride·v. Without a velocity, β is 0 and P is 1.

    First, g² is added to `squares`, `offset` to g, and each client's √P·g is clipped to `longest`.
    """

    x: Tensor
    h: float
    noise: Tensor | None = None
    spread: float = 0.0
    velocity: Tensor | None = None
    momentum: float = 0.0
    stride: float = 1.0
    """The factor on v in the update of x. It differs from 1 only with a velocity and no noise."""
    preconditioner: Tensor | None = None
    root: Tensor | None = None
    offset: Tensor | None = None
    control: Tensor | None = None
    """A point whose gradient on the same batch `Potential.descend` subtracts from g."""
    squares: Tensor | None = None
    longest: Tensor | float | None = None
    factors: Tensor | None = None
    """After the move, the factor by which clipping has multiplied each client's gradient."""

    def take(self, gradient: Tensor) -> None:
        if (native := self.for_kernels(gradient)) is not None:
            library().take(native, passed(gradient))
            return
        gradient, v = self._corrected(gradient), self.velocity
        if v is None:
            assert self.noise is not None
            self.x.add_(gradient, alpha=-self.h).add_(self.noise, alpha=self.spread)
            return
        if self.noise is None:
            v.mul_(self.momentum)
        else:
            noise = self.noise * self.spread
            torch.add(
                noise if self.root is None else noise * self.root, v, alpha=self.momentum, out=v
            )
        if self.preconditioner is None:
            v.add_(gradient, alpha=-self.h)
        else:
            v.addcmul_(self.preconditioner, gradient, value=-self.h)
        self.x.add_(v, alpha=self.stride)

    def for_kernels(self, *others: Tensor | None) -> object | None:
        """Return this move as the kernels take it; None if they cannot, or cannot read `others`."""
        rows = self.velocity, self.noise, self.preconditioner, self.root, self.offset, self.squares
        if not supports(self.x, *rows, *others):
            return None
        if isinstance(self.longest, float):
            self.longest = self.x.new_full((1, 1, 1), self.longest)
        if self.longest is not None:
            self.factors = self.x.new_empty(*self.x.shape[:2], 1)
        operands = tuple(map(passed, (self.x, *rows, self.longest, self.factors)))
        numbers = self.h, self.spread, self.momentum, self.stride
        return ctypes.byref(_Move(Rows(*self.x.shape, torch.get_num_threads()), operands, numbers))

    def _corrected(self, gradient: Tensor) -> Tensor:
        if self.squares is not None:
            self.squares.addcmul_(gradient, gradient)
        if self.offset is not None:
            gradient = gradient + self.offset
        if self.longest is None:
            return gradient
        lengths = (gradient if self.root is None else gradient * self.root).norm(
            dim=2, keepdim=True
        )
        self.factors = (self.longest / lengths).clamp_(max=1)
        return gradient * self.factors
