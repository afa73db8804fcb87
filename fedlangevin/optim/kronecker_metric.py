"""The metric of Shampoo and SOAP (Gupta et al., 2018; Vyas et al., 2024).

A weight is a matrix W, `[out, in·k·k]`, and a vector is one column. With G its gradient:

    A, B = running means of G Gᵀ and Gᵀ G, whose eigenvectors are Q and R
    S = running mean of (Qᵀ G R)², entry by entry
    P[M] = Q (p ⊙ (Qᵀ M R)) Rᵀ, for a positive p that is made from S
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from fedlangevin.graphs import Replays
from fedlangevin.optim.kronecker_factors import Tiling, eigenvectors
from fedlangevin.optim.stacks import Stacks, by_size, in_order, joined

PerChain = float | Tensor
"""A setting: one number, or a column `[chains, 1]`."""
_MEMORY = 0.02
"""The weight of the latest gradient in the running means."""
_REFRESH_EVERY = 10
_DAMPING = 0.3
"""δ. Without it, the weights of dead units get so much noise that a network collapses."""
_BASIS_OF = {"A": "Q", "B": "R"}


class KroneckerMetric:
    """The metric of all the weights in a flat vector, `[chains, clients, d]`.

    It is a view of `state`, which holds only tensors, so that an optimizer's `state_dict` has it.
    Weights of one shape form a stack, and stack 0 has the entries A0, B0, Q0 and R0. S, p and every
    rotated vector are flat, in the stacks' order. Each weight's p has one of the `multipliers`.
    """

    def __init__(
        self,
        shapes: Sequence[Sequence[int]],
        are_diagonal: Sequence[bool],
        multipliers: Sequence[float],
        state: dict[str, Tensor],
        like: Tensor,
    ) -> None:
        tilings = [Tiling.of(*weight) for weight in zip(shapes, are_diagonal, strict=True)]
        self.state = state
        self._stacks = Stacks(list(map(math.prod, shapes)), dict(enumerate(tilings)), like)
        self._tilings = [tilings[members[0]] for members in self._stacks.members]
        self._multipliers = self._stacks.spread(self._stacks.constant(multipliers))
        self._replays = Replays("the Kronecker step")

    # Learning.

    def learn(self, gradient: Tensor, step: int) -> Tensor:
        """Take in the gradient of a step, counted from 1. Returns it clipped and rotated."""
        gradient, weight = self._clipped(self._stacks.gathered(gradient)), max(_MEMORY, 1 / step)
        parts = self._as_matrices(gradient)
        for n, (tiling, matrices) in enumerate(zip(self._tilings, parts, strict=True)):
            if tiling.height > 1:
                self._average_square(f"A{n}", tiling.blocks_of_rows(matrices), weight)
            if tiling.width > 1:
                self._average_square(f"B{n}", tiling.blocks_of_columns(matrices).mT, weight)
        # The first eigenvectors come from few gradients, so they are soon replaced.
        if step % _REFRESH_EVERY == 0 or step in (1, 2, 4, 7):
            self._refresh()
        rotated = joined(self._multiplied(parts, self.state, len(gradient)))
        if "S" in self.state:
            self.state["S"].lerp_(rotated.square(), weight)
        else:
            self.state["S"] = rotated.square()
        return rotated

    def set_preconditioner(self, temperature: PerChain) -> None:
        """Set p = multiplier/(√S + δ mean √S + √T)."""
        root = self.state["S"].sqrt()
        # √T is the gradient of a weight whose spread is 1. It bounds the noise of an unused weight.
        floor = _DAMPING * self._stacks.means(root) + (over_clients(temperature) ** 0.5 + 1e-12)
        self._inverse = root.add_(self._stacks.spread(floor)).div_(self._multipliers)
        self.state["p"] = self._inverse.reciprocal()

    def limit_heat(
        self, heat: float, temperature: PerChain, lr: PerChain, slack: float, has_decay: bool
    ) -> None:
        """Make the p just set so small that the gradients' noise adds at most `heat` times T.

        A `slack` of 1 lifts that limit. A decay's prior keeps the precision that it had without it.
        """
        # Noise of variance S adds lr·p·S/2 to the temperature.
        cooling = self.state["S"] * over_clients(lr / (2 * heat * temperature))
        p = cooling.add_(self._inverse).reciprocal_()
        self.state["p"] = p.lerp_(self.state["p"], slack) if slack else p
        if has_decay:
            self.state["precision"] = self._inverse

    def set_bound(self) -> None:
        """Set the squared length at which `frozen_kick` cuts P times each weight's gradient.

        That is about twice the usual length. The second term allows for the few directions that
        may hold most of a kick.
        """
        usual = self.state["p"].square() * self.state["S"]
        largest = self._stacks.reduced(usual, torch.amax)
        self.state["bound"] = 4 * self._stacks.reduced(usual) + 50 * largest

    def take_over(self, by_weight: Sequence[Mapping[str, Tensor]]) -> None:
        """Fill the state from the older stored form, which has a dictionary for each weight.

        Its tensors are `[chains, blocks of rows, blocks of columns, rows, columns]`.
        """
        for name in {"S", "p", "precision", "bound"} & by_weight[0].keys():
            tiles = [by_weight[index][name] for index in self._stacks.order]
            self.state[name] = torch.cat([t.transpose(2, 3).flatten(1) for t in tiles], 1)[:, None]
        for n, members in enumerate(self._stacks.members):
            for name in {"A", "B", "Q", "R"} & by_weight[members[0]].keys():
                stack = torch.stack([by_weight[index][name] for index in members], 1)
                self.state[f"{name}{n}"] = stack.flatten(0, 3)

    # Steps.

    def kick(self, rotated: Tensor, Z: Tensor, pull: Tensor, h: PerChain) -> Tensor:
        """Return P^½[Z] − h (P[G] + pull), for a gradient G that is already `rotated`.

        Where a limit on the heat has made P smaller, the pull's prior keeps its own precision.
        """
        p, precision, h = self.state["p"], self.state.get("precision"), over_clients(h)
        if precision is not None:
            rotated = rotated.addcmul(precision, self._rotated(pull))
        # Z is rotated too, so that the step does not depend on the eigenvectors' signs.
        rotated = torch.addcmul(p.sqrt().mul_(self._rotated(Z)), p * h, rotated, value=-1)
        parts = self._multiplied(self._as_matrices(rotated), self.state, len(p), is_back=True)
        kick = in_order(self._stacks.tensors(parts))
        return kick.sub_(h * pull) if precision is None else kick

    def frozen_kick(self, G: Tensor, Z: Tensor, pull: Tensor, h: PerChain) -> Tensor:
        """Return the `kick` of a clipped G, since a frozen P cannot answer a sharper region."""
        rotated = self._rotated(G)
        squares = (rotated * self.state["p"]).square_()
        return self.kick(self._cut(rotated, squares, self.state["bound"]), Z, pull, h)

    def replayed_kick(self, G: Tensor, Z: Tensor, pull: Tensor, h: PerChain) -> Tensor:
        """Return the `frozen_kick`, from a CUDA graph where there can be one."""
        column = h if isinstance(h, Tensor) else G.new_full((1, 1), h)
        inputs, reads = (G, Z, pull, column), list(self.state.values())
        return self._replays.run(None, lambda *x: [self.frozen_kick(*x)], *inputs, reads=reads)[0]

    def kinetic_energies(self, velocity: Tensor) -> Tensor:
        """Return each weight's mean of v²/p in the metric's eigenvectors, `[chains, weights]`."""
        means = self._stacks.means(self._rotated(velocity).square() / self.state["p"])
        return in_order(dict(zip(self._stacks.order, means.split(1, 2), strict=True)))[:, 0]

    # Their parts.

    def _rotated(self, flat: Tensor) -> Tensor:
        """Return Qᵀ M R, each weight's M in the metric's eigenvectors."""
        parts = self._as_matrices(self._stacks.gathered(flat))
        return joined(self._multiplied(parts, self.state, len(flat)))

    def _as_matrices(self, gathered: Tensor) -> list[Tensor]:
        """Return each stack as matrices, or as it is if its metric is diagonal."""
        return [
            tiling.matrices(part) if tiling.height * tiling.width > 1 else part
            for tiling, part in zip(self._tilings, self._stacks.parts(gathered), strict=True)
        ]

    def _multiplied(
        self, parts: list[Tensor], bases: Mapping[str, Tensor], chains: int, is_back: bool = False
    ) -> list[Tensor]:
        """Return Qᵀ M R for each stack of `_as_matrices`, or Q M Rᵀ on the way back."""
        results = []
        for n, (tiling, part) in enumerate(zip(self._tilings, parts, strict=True)):
            left, right = bases.get(f"Q{n}"), bases.get(f"R{n}")
            if left is not None and not is_back:
                left = left.mT
            if right is not None and is_back:
                right = right.mT
            is_diagonal = left is None and right is None
            results.append(part if is_diagonal else tiling.multiplied(part, left, right, chains))
        return results

    def _clipped(self, gradient: Tensor) -> Tensor:
        """Cut a gradient to ten times the usual length, since S would long remember a wild one."""
        if "S" not in self.state:
            return gradient
        usual = self._stacks.reduced(self.state["S"])
        return self._cut(gradient, gradient.square(), torch.where(usual > 0, 100 * usual, math.inf))

    def _cut(self, values: Tensor, squares: Tensor, squared_bound: Tensor) -> Tensor:
        """Scale each weight's values down by as much as its `squares` are beyond its bound."""
        squared = self._stacks.reduced(squares)
        factors = torch.where(squared > squared_bound, (squared_bound / squared).sqrt(), 1)
        return values * self._stacks.spread(factors)

    def _average_square(self, name: str, blocks: Tensor, weight: float) -> None:
        """Take M Mᵀ into a running mean, for each of the blocks M."""
        if name not in self.state:
            self.state[name], weight = blocks.new_zeros(*blocks.shape[:2], blocks.shape[1]), 1
        if blocks.shape[2] == 1:  # On CUDA, torch would hand this product to a compiler.
            self.state[name].lerp_(blocks * blocks.mT, weight)
        else:
            self.state[name].baddbmm_(blocks, blocks.mT, beta=1 - weight, alpha=weight)

    def _refresh(self) -> None:
        """Renew the bases. Their squared overlaps with the old ones carry S over."""
        factors = [name for name in sorted(self.state) if name[0] in _BASIS_OF]
        vectors = by_size(eigenvectors, [self.state[name] for name in factors])
        bases = {
            _BASIS_OF[name[0]] + name[1:]: basis.contiguous()
            for name, basis in zip(factors, vectors, strict=True)
        }
        if (S := self.state.get("S")) is not None:
            overlaps = {name: self.state[name].mT.bmm(new).square_() for name, new in bases.items()}
            self.state["S"] = joined(self._multiplied(self._as_matrices(S), overlaps, len(S)))
        self.state |= bases


def by_entry(values: Sequence[float], shapes: Sequence[Sequence[int]], like: Tensor) -> Tensor:
    """Spread one value for each tensor over the entries of the flat vector."""
    sizes = torch.tensor(list(map(math.prod, shapes)))
    return torch.tensor(values, dtype=like.dtype).repeat_interleave(sizes).to(like.device)


def over_clients(setting: PerChain) -> PerChain:
    """Return a setting in a shape that broadcasts over `[chains, clients, d]`."""
    return setting[..., None] if isinstance(setting, Tensor) else setting
