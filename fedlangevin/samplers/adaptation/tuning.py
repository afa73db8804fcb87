"""How a momentum sampler finds P, h and β, in a few windows of burn-in and never after it.

    P ∝ (S·Σn_i/N + the prior's precision)^−½, with S the mean over time of Σ_i (ĝ^i)²
    h = min(0.5/λ, 0.02·T/ν), with λ the clients' curvature and ν the gradient's variance, under P
    1 − β = hν/(0.2·T), within [0.01, 0.1]: the batches' noise then adds about a tenth to T

Averaging clients of unlike curvature is a friction that no noise makes up for. With K steps between
rounds and ρ the root mean square curvature, 1 − β is at least (hρ)²(K³ − K)/24, which bounds h too.

Each chain has its own P and h. The optimizer takes their product as its preconditioner.
"""

import itertools
import math
from dataclasses import dataclass
from functools import reduce
from typing import Protocol, cast

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import EACH, SUM, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import batch_share
from fedlangevin.randomness import Stream, derive
from fedlangevin.samplers.adaptation.curvature import power_iteration
from fedlangevin.samplers.runtime.momentum_state import MomentumClientState, MomentumServerState
from fedlangevin.samplers.runtime.plan import Plan

_WINDOWS, _SHORTEST_WINDOW = 8, 10
_NEW_P_AFTER = (0, 1, 2, 4)
"""The windows after which P is learnt again. Only they cost a client a message of d numbers."""
_FIRST_BATCHES, _POWER_STEPS = 5, 7
_NOISE_BATCHES = 10
"""How many batches measure the gradient's noise, most of which comes from a few examples."""
GRADIENTS = _FIRST_BATCHES + (_WINDOWS + 1) * (_POWER_STEPS + 2 + _NOISE_BATCHES)
"""About how many iterations' worth of gradients the tuning takes."""
_REACH, _HEAT, _DRAG, _FRICTIONS = 0.5, 0.1, 1 / 24, (0.01, 0.1)
_SHARPEST_CLIENT = 5
"""The mean curvature sets the step, unless some client has more than this many times as much."""


@dataclass(frozen=True, kw_only=True)
class MomentumTuner:
    """The server's side of the tuning, with the sampler's settings that it depends on."""

    plan: Plan
    batch_size: int
    steps_a_round: float
    temperature: float
    momentum: float | None
    """β if it is given, and None if it is to be tuned."""
    step_scale: float
    tunes_step: bool
    learns_p: bool

    def tune(self, state: MomentumServerState, clients: Transport, done: int) -> None:
        """Tune P, h and β if a window has ended after `done` iterations.

        It is called at the start, and at each round of burn-in.
        """
        is_due = state.windows < _WINDOWS and done >= (state.windows + 1) * self._window()
        if not is_due or not (self.tunes_step or self.learns_p):
            return
        state.windows += 1
        if self.learns_p and state.windows in _NEW_P_AFTER:
            goes_on = state.windows < _NEW_P_AFTER[-1]
            squares = clients.sum(squared_gradients, done - state.squared_since, goes_on)
            state.second_moment, state.squared_since = _blend(state.second_moment, squares), done
            clients.tell(
                set_preconditioner, self._preconditioner(state.second_moment) * state.scale
            )
        if self.tunes_step:
            self._tune_step(state, clients)

    def cost(self) -> Cost:
        """Return the most that the tuning exchanges."""
        windows = min(_WINDOWS, self.plan.length.burn_in // self._window())
        new_p = self.learns_p * sum(window <= windows for window in _NEW_P_AFTER)
        probe = Cost(1, 64 * self.plan.clients * self.plan.chains)
        return new_p * (Cost(1) + self.plan.vectors(2)) + self.tunes_step * (windows + 1) * probe

    def _window(self) -> int:
        return max(_SHORTEST_WINDOW, self.plan.length.burn_in // (_WINDOWS + 1))

    def _preconditioner(self, second_moment: Tensor) -> Tensor:
        share = batch_share(self.plan.sizes, self.batch_size)
        curvature = share * second_moment + self.plan.prior.precision
        # Without a prior, a coordinate that has seen no gradient would take all of P.
        p = curvature.add_(curvature.mean(2, keepdim=True) * 1e-12 + 1e-30).rsqrt_()
        return p / p.mean(2, keepdim=True)

    def _tune_step(self, state: MomentumServerState, clients: Transport) -> None:
        probes = clients.gather(probe, state.scale, state.windows)
        curvatures, typical, variances, losses = probes.unbind(2)
        loss = losses.sum(1)[:, None, None] / sum(self.plan.sizes)
        state.first_loss = loss if state.first_loss is None else state.first_loss
        is_sound = loss <= state.first_loss + 10 * (1 + state.first_loss.abs())
        is_sound &= probes.isfinite().all(2, keepdim=True).all(1, keepdim=True)
        if not is_sound.all():
            state.centre = state.centre.where(is_sound, state.fallback)
            state.announced = state.announced.where(is_sound, state.fallback)
            state.step_backoff = state.step_backoff.where(is_sound, state.step_backoff / 2)
            clients.tell(fall_back, state.fallback, is_sound)
        state.fallback = state.centre
        curvature = torch.maximum(curvatures.mean(1), curvatures.amax(1) / _SHARPEST_CLIENT)
        gap = self.steps_a_round
        curvature, variance, drag = (
            v[:, None, None].where(is_sound, math.nan)
            for v in (
                curvature,
                variances.sum(1),
                typical.square().mean(1) * (gap**3 - gap) * _DRAG,
            )
        )
        state.curvature = _blend(state.curvature, curvature.log())
        state.variance, state.drag = _blend(state.variance, variance), _blend(state.drag, drag)

        heat = state.variance / (2 * _HEAT * self.temperature)
        most_friction = _FRICTIONS[1] if self.momentum is None else 1 - self.momentum
        h = torch.minimum(_REACH / state.curvature.exp(), most_friction / heat)
        h = h.minimum((most_friction / state.drag).sqrt()) * state.step_backoff * self.step_scale
        # A network that fits its data is flat until noise has moved it, so early steps are short.
        h *= 2.0 ** min(0, state.windows - _NEW_P_AFTER[-1])
        if not (h.isfinite() & (h > 0)).all():
            raise InputError(
                "The gradients at the start are not finite or do not change, so no step can be "
                "tuned. Check the model's outputs, or give sampler.step_size as a number."
            )
        if self.momentum is not None:
            state.beta = self.momentum
        else:
            # A chain must settle within a window, or the next one measures too little noise.
            least = max(_FRICTIONS[0], 4 / self._window())
            needed = float((h * heat.maximum(h * state.drag)).max())
            state.beta = 1 - min(max(needed, least), most_friction)
        clients.tell(rescale, h / state.scale, state.beta)
        state.scale = h


def _blend(old: Tensor | None, new: Tensor) -> Tensor:
    """Average the old and new values. A chain whose new ones are not finite keeps the old."""
    if old is None:
        return new
    return ((old + new) / 2).where(new.isfinite().all(2, keepdim=True), old)


class _TakesBatches(Protocol):
    """What the tasks below need of a site's sampler."""

    seed: int
    batch_size: int

    def private(self, purpose: str) -> Stream: ...


@task(SUM, "The mean squared gradient of each weight", when="In burn-in", is_vector=True)
def squared_gradients(site: Site, steps: int, goes_on: bool) -> Tensor:
    """Return the mean of (ĝ^i)² over the last `steps`; before the first, over a few batches."""
    state, sampler = as_kind(MomentumClientState, site.state), cast(_TakesBatches, site.sampler)
    squares, state.squares = state.squares, torch.zeros_like(state.x) if goes_on else None
    if squares is not None:
        return squares / steps
    batches = site.sampled.batches(derive(sampler.seed, "moment"), len(state.x), sampler.batch_size)
    each = (site.sampled.gradient(state.x, batches(k)).square_() for k in range(_FIRST_BATCHES))
    return reduce(Tensor.add_, each) / _FIRST_BATCHES


@task(
    EACH, "Two curvatures, the gradient's variance and a loss", when="In burn-in", may_be_nan=True
)
def probe(site: Site, scale: Tensor, window: int) -> Tensor:
    """Return each client's top and typical curvature and gradient variance under P, and loss."""
    state, sampler = as_kind(MomentumClientState, site.state), cast(_TakesBatches, site.sampler)
    potential = site.sampled
    batches = potential.batches(
        derive(sampler.seed, "probe", window), len(scale), sampler.batch_size
    )
    p, batch = state.preconditioner / scale, batches(0)
    vector = sampler.private("probe").normal_like(window, state.x)
    with potential.unrounded():
        at_x, loss = potential.estimate(state.x, batch)
        typical, _ = power_iteration(potential, state.x, batch, at_x, vector, 1, p.sqrt())
        top, _ = power_iteration(potential, state.x, batch, at_x, vector, _POWER_STEPS, p.sqrt())
        others = (potential.gradient(state.x, batches(k + 1)) for k in range(_NOISE_BATCHES))
        pairs = itertools.pairwise(itertools.chain([at_x], others))
        variance = torch.stack([((a - b).square_() * p).mean(2) for a, b in pairs]).mean(0) / 2
    loss = torch.zeros_like(variance) if loss is None else loss
    curvatures = [potential.clients * product.norm(dim=2) for product in (top, typical)]
    return torch.stack([*curvatures, variance, loss], 2)


@task()
def set_preconditioner(site: Site, preconditioner: Tensor) -> None:
    state = as_kind(MomentumClientState, site.state)
    state.optimizer.precondition(state.x, preconditioner)


@task()
def rescale(site: Site, factor: Tensor, beta: float) -> None:
    state = as_kind(MomentumClientState, site.state)
    set_preconditioner(site, state.preconditioner * factor)
    state.optimizer.param_groups[0]["momentum"] = beta


@task()
def fall_back(site: Site, x: Tensor, is_sound: Tensor) -> None:
    state = as_kind(MomentumClientState, site.state)
    state.x.copy_(state.x.where(is_sound, x))
    state.anchor = state.anchor.where(is_sound, x)
    for memory in (state.optimizer.velocity(state.x), state.offset, state.squares):
        if memory is not None:
            memory.masked_fill_(~is_sound, 0)
