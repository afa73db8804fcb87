"""What a step does with a gradient, as data: an engine can then take it without storing that."""

import ctypes
from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.kernels import steps


class _Move(ctypes.Structure):
    _fields_ = [
        ("rows", steps.Rows),
        ("operands", steps.Operand * 9),
        ("numbers", ctypes.c_float * 4),
    ]


@dataclass
class Move:
    """v ← βv − h P g + spread·√P·Z;  x ← x + stride·v. Without a velocity, β is 0 and P is 1.

    First, g² is added to `squares`, `offset` to g, and each client's √P·g is cut to `longest`.
    """

    x: Tensor
    h: float
    noise: Tensor | None = None
    spread: float = 0.0
    velocity: Tensor | None = None
    momentum: float = 0.0
    stride: float = 1.0
    """Other than 1 only with a velocity and no noise."""
    preconditioner: Tensor | None = None
    root: Tensor | None = None
    offset: Tensor | None = None
    squares: Tensor | None = None
    longest: Tensor | float | None = None
    factors: Tensor | None = None
    """Afterwards, what the cut has multiplied each client's gradient by."""

    def take(self, gradient: Tensor) -> None:
        if (native := self.for_kernels(gradient)) is not None:
            steps.library().take(native, steps.passed(gradient))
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
        """None unless they can take this move, and read the other tensors beside it."""
        rows = self.velocity, self.noise, self.preconditioner, self.root, self.offset, self.squares
        if not steps.serve(self.x, *rows, *others):
            return None
        if isinstance(self.longest, float):
            self.longest = self.x.new_full((1, 1, 1), self.longest)
        if self.longest is not None:
            self.factors = self.x.new_empty(*self.x.shape[:2], 1)
        operands = tuple(map(steps.passed, (self.x, *rows, self.longest, self.factors)))
        numbers = self.h, self.spread, self.momentum, self.stride
        return ctypes.byref(
            _Move(steps.Rows(*self.x.shape, torch.get_num_threads()), operands, numbers)
        )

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
