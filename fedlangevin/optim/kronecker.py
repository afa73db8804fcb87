"""SGHMC in the metric of Shampoo and SOAP (Gupta et al., 2018; Vyas et al., 2024).

A weight is a matrix W, `[out, in·k·k]`, and a vector is one column. With G its gradient:

    A, B = running means of G Gᵀ and Gᵀ G, whose eigenvectors are Q and R
    S = running mean of (Qᵀ G R)², entry by entry
    P[M] = Q (p ⊙ (Qᵀ M R)) Rᵀ, for a positive p that the optimizer makes from S
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from fedlangevin.devices import product
from fedlangevin.optim.langevin import Noise, NoisyOptimizer

_MEMORY = 0.02
"""The weight of the latest gradient in the running means."""
_REFRESH_EVERY = 10
_TILES = (1, 2, 3, 4)
_DAMPING = 0.3
"""δ. Without it, the weights of dead units get so much noise that a network collapses."""
_WIDEST_WHOLE, _WIDEST_WHOLE_VECTOR, _WIDEST_IN_BLOCKS = 1024, 256, 8192
_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 512


def block_size(side: int, other_side: int) -> int:
    """Return how many of a side's rows share one factor. At 1 the metric is diagonal there."""
    if side <= (_WIDEST_WHOLE if other_side > 1 else _WIDEST_WHOLE_VECTOR):
        return side
    if side > _WIDEST_IN_BLOCKS:
        return 1
    # No wider than the other side, so that the factor is no larger than the weight.
    largest = min(_LARGEST_BLOCK, max(other_side, _SMALLEST_BLOCK))
    return next((n for n in range(largest, _SMALLEST_BLOCK - 1, -1) if side % n == 0), 1)


def matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    """Return the rows and columns of a weight as a matrix, ignoring sizes of 1."""
    rows, *others = [size for size in shape if size != 1] or [1]
    return rows, math.prod(others)


def numbers_held(shape: Sequence[int]) -> int:
    """Count the numbers in one chain's metric for this weight: S, p, A, B, Q, R and the prior."""
    rows, columns = matrix_shape(shape)
    factors = rows * block_size(rows, columns) + columns * block_size(columns, rows)
    return 3 * rows * columns + 2 * factors


class KroneckerMetric:
    """A view of `state`, which holds only tensors, so that an optimizer's `state_dict` has it.

    Matrices are cut into tiles, `[chains, blocks of rows, blocks of columns, rows, columns]`.
    """

    def __init__(self, shape: Sequence[int], state: dict[str, Any]) -> None:
        self.state = state
        rows, columns = matrix_shape(shape)
        height, width = block_size(rows, columns), block_size(columns, rows)
        self._has_left, self._has_right = height > 1, width > 1
        height, width = height if height > 1 else rows, width if width > 1 else columns
        self._tiling = rows // height, height, columns // width, width

    def tiles(self, flat: Tensor) -> Tensor:
        """Cut `[chains, numbers]` into tiles."""
        return flat.unflatten(1, self._tiling).transpose(2, 3)

    def rotated(self, tiles: Tensor) -> Tensor:
        """Return Qᵀ M R, the tiles M in the metric's eigenvectors."""
        tiles = self.state["Q"].mT @ tiles if self._has_left else tiles
        return tiles @ self.state["R"] if self._has_right else tiles

    def unrotated(self, tiles: Tensor) -> Tensor:
        """Return Q M Rᵀ, as `[chains, numbers]`."""
        tiles = self.state["Q"] @ tiles if self._has_left else tiles
        tiles = tiles @ self.state["R"].mT if self._has_right else tiles
        return tiles.transpose(2, 3).flatten(1)

    def learn(self, gradient: Tensor, step: int) -> Tensor:
        """Take in the tiles of the gradient of a step, counted from 1. Returns them rotated."""
        weight = max(_MEMORY, 1 / step)
        # The first eigenvectors come from few gradients, so they are soon replaced.
        is_due = step % _REFRESH_EVERY == 0 or step in (1, 2, 4, 7)
        if self._has_left:
            self._average("A", _summed(product(gradient, gradient.mT), 2), weight)
            if is_due and (overlap := self._refresh("A", "Q")) is not None:
                self.state["S"] = overlap @ self.state["S"]
        if self._has_right:
            self._average("B", _summed(product(gradient.mT, gradient), 1), weight)
            if is_due and (overlap := self._refresh("B", "R")) is not None:
                self.state["S"] = self.state["S"] @ overlap.mT
        rotated = self.rotated(gradient)
        self._average("S", rotated.square(), weight)
        return rotated

    def _average(self, name: str, latest: Tensor, weight: float) -> None:
        if name in self.state:
            self.state[name].lerp_(latest, weight)
        else:
            self.state[name] = latest

    def _refresh(self, factor: str, basis: str) -> Tensor | None:
        """Renew a basis. Returns its squared overlaps with the old one, which carry S over."""
        old, self.state[basis] = self.state.get(basis), _eigenvectors(self.state[factor])
        return None if old is None else (self.state[basis].mT @ old).square_()


def _summed(products: Tensor, dim: int) -> Tensor:
    return products if products.shape[dim] == 1 else products.sum(dim, keepdim=True)


def _eigenvectors(factor: Tensor) -> Tensor:
    # Other devices have no decomposition of their own.
    matrix = factor if factor.device.type == "cuda" else factor.cpu()
    size = matrix.diagonal(0, -2, -1).mean(-1)[..., None, None]
    # A diverged chain must reach the run's own check, and not fail here.
    matrix = (matrix / size).nan_to_num_(0, 0, 0)
    # Unequal offsets decide the directions that no gradient has met, so that rounding does not.
    offsets = torch.linspace(1e-4, 1e-3, matrix.shape[-1], dtype=size.dtype, device=size.device)
    matrix.diagonal(0, -2, -1).add_(offsets)
    return torch.linalg.eigh(matrix).eigenvectors.contiguous().to(factor.device)


class KroneckerLangevin(NoisyOptimizer):
    """SGHMC in a Kronecker metric P, which it learns from the gradients until you `freeze` it.

        v ← βv − h (P[∇U] + λ (x − x₀)) + √(2(1−β) h T) P^½[Z];  x ← x + v;  h = (1−β) `lr`

    P is that of SOAP (Vyas et al., 2024), so until it is frozen this trains a network. After that
    it samples exp(−U/T) as h goes to 0, under a further normal prior with centre x₀, the weights
    at the first step, and precision λP⁻¹, for the P that no `heat` limits. A weight's P takes up
    to three numbers for each entry, and two square matrices for each side. A side of more than
    1,024 is cut into blocks, or left diagonal.

    Args:
        params: The parameters. Their gradients must be those of U: the negative log-likelihood
            summed over the whole data set, plus any negative log-prior.
        lr: About how far a weight moves in a step, as in Adam.
        momentum: β.
        temperature: T. The posterior is at 1, and 0 adds no noise.
        weight_decay: λ.
        heat: P is held so small that the gradients' noise raises the temperature by at most this
            share of T. Exact gradients can take 1. None sets no limit, which trains fastest.
        noise: Gives Z for a parameter.

    Example:
        optimizer = KroneckerLangevin(model.parameters(), lr=0.03)
        for step, (x, y) in enumerate(batches):
            if step == burn_in:
                optimizer.freeze()
            optimizer.zero_grad()
            (examples * cross_entropy(model(x), y) + negative_log_prior(model)).backward()
            optimizer.step()
    """

    # A parameter group with `shapes` holds the flat vectors of several chains, and its `reaches`
    # multiply each weight's P. Its lr, temperature and decay may then be `[chains, 1]`. With
    # `decays_to_zero`, x₀ is 0. A `slack` of 1 lifts the limit that `heat` sets.

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.03,
        momentum: float = 0.8,
        temperature: float = 1.0,
        *,
        weight_decay: float = 0.0,
        heat: float | None = 0.1,
        noise: Noise = torch.randn_like,
    ) -> None:
        if momentum >= 1 or not (heat is None or heat > 0):
            raise ValueError("momentum must be below 1, and heat above 0 or None.")
        defaults = {"lr": lr, "momentum": momentum, "temperature": temperature}
        super().__init__(params, defaults | {"weight_decay": weight_decay}, noise)
        self.defaults |= {"heat": heat, "is_frozen": False}
        for group in self.param_groups:
            group.update(self.defaults | group)

    def freeze(self) -> None:
        """End burn-in: P no longer changes, and so the steps from here on sample."""
        for group in self.param_groups:
            group["is_frozen"] = True

    def offset(self, x: Tensor) -> Tensor:
        """How far the parameter x has moved since the first step."""
        return x - self.state[x].get("centre", x)

    def kinetic_temperatures(self, x: Tensor) -> Tensor:
        """The temperature that the velocity shows, for each weight in the parameter x.

        It is T if the step is small and the gradients' noise adds no heat.
        """
        group = next(g for g in self.param_groups if any(x is held for held in g["params"]))
        metrics, sizes = self._metrics(x, group)
        velocities, beta = self.state[x]["velocity"].split(sizes, 1), group["momentum"]
        energies = [
            (metric.rotated(metric.tiles(v)).square() / metric.state["p"]).mean(_TILES)
            for metric, v in zip(metrics, velocities, strict=True)
        ]
        return (torch.stack(energies, 1) * (1 + beta) / (2 * (1 - beta) * group["lr"])).mean(0)

    def _update(self, x: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        (metrics, sizes), state, beta = self._metrics(x, group), self.state[x], group["momentum"]
        velocity, h = state["velocity"], (1 - beta) * group["lr"]
        state["steps"] += 1
        noise = self.noise(x).reshape(velocity.shape)
        noise = noise * (2 * (1 - beta) * h * group["temperature"]) ** 0.5
        gradients = gradient.reshape(velocity.shape).split(sizes, 1)
        pulls = (self.offset(x).reshape(velocity.shape) * group["weight_decay"]).split(sizes, 1)
        parts, kicks = (gradients, noise.split(sizes, 1), pulls, group.get("reaches", [1.0])), []
        for metric, G, Z, pull, reach in zip(metrics, *parts, strict=True):
            if group["is_frozen"] and "p" in metric.state:
                G = _within_bound(metric.rotated(metric.tiles(G)), metric.state)
            else:
                G = metric.learn(clip_gradient(metric.tiles(G), metric.state), state["steps"])
                metric.state |= _preconditioner(metric.state["S"], reach, group)
            if "precision" in metric.state:
                G, pull = G + metric.state["precision"] * metric.rotated(metric.tiles(pull)), 0
            # Z is rotated too, so that the step does not depend on the eigenvectors' signs.
            p, Z = metric.state["p"], metric.rotated(metric.tiles(Z))
            kick = metric.unrotated((p.sqrt() * Z).addcmul_(p * _by_tile(h), G, value=-1))
            kicks.append(kick - h * pull)
        velocity.mul_(beta).add_(torch.cat(kicks, 1))
        x.add_(velocity.view(x.shape))

    def _metrics(self, x: Tensor, group: dict[str, Any]) -> tuple[list[KroneckerMetric], list[int]]:
        """Return the metric and the size of each weight in x."""
        shapes: Sequence[Sequence[int]] = group.get("shapes", [x.shape])
        sizes, state = list(map(math.prod, shapes)), self.state[x]
        if not state:
            velocity = x.new_zeros(x.numel() // sum(sizes), sum(sizes))
            centre = torch.zeros_like(x) if group.get("decays_to_zero") else x.detach().clone()
            state |= {"steps": 0, "velocity": velocity, "centre": centre}
            state["metrics"] = [{} for _ in shapes]
        return list(map(KroneckerMetric, shapes, state["metrics"])), sizes


def _by_tile(setting: float | Tensor) -> Any:
    return setting[..., None, None, None] if isinstance(setting, Tensor) else setting


def _preconditioner(S: Tensor, reach: float, group: dict[str, Any]) -> dict[str, Tensor]:
    """p = 1/(√S + δ mean √S + √T), or less if the gradients' noise would pass the `heat`.

    The decay's prior then keeps the `precision` that it had without that limit.
    """
    root, temperature = S.sqrt(), _by_tile(group["temperature"])
    # √T is the gradient of a weight whose spread is 1. It bounds the noise of an unused weight.
    floor = _DAMPING * root.mean(_TILES, keepdim=True) + (temperature**0.5 + 1e-12)
    inverse = root.add_(floor).div_(reach)
    if group["heat"] is None or not (isinstance(temperature, Tensor) or temperature > 0):
        return {"p": inverse.reciprocal_()}
    # Noise of variance S adds lr·p·S/2 to the temperature.
    p = (inverse + S * (_by_tile(group["lr"]) / (2 * group["heat"] * temperature))).reciprocal_()
    if slack := group.get("slack", 0):
        p.lerp_(inverse.reciprocal(), slack)
    has_decay = isinstance(group["weight_decay"], Tensor) or group["weight_decay"] > 0
    return {"p": p, "precision": inverse} if has_decay else {"p": p}


def clip_gradient(gradient: Tensor, metric: dict[str, Tensor]) -> Tensor:
    """Cut a gradient to ten times the usual length, since S would long remember a wild one."""
    if "S" not in metric:
        return gradient
    usual = metric["S"].sum(_TILES, keepdim=True)
    return _cut(gradient, gradient, torch.where(usual > 0, 100 * usual, math.inf))


def _within_bound(rotated: Tensor, metric: dict[str, Tensor]) -> Tensor:
    """A frozen P cannot answer a sharper region, so a kick is cut to about twice the usual one.

    The second term allows for the few directions that may hold most of a kick.
    """
    if "bound" not in metric:
        usual = metric["p"].square() * metric["S"]
        largest = usual.amax(_TILES, keepdim=True)
        metric["bound"] = 4 * usual.sum(_TILES, keepdim=True) + 50 * largest
    return _cut(rotated, rotated * metric["p"], metric["bound"])


def _cut(values: Tensor, measured: Tensor, squared_bound: Tensor) -> Tensor:
    squared = measured.square().sum(_TILES, keepdim=True)
    return values * torch.where(squared > squared_bound, (squared_bound / squared).sqrt(), 1)
