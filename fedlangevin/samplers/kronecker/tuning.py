"""What a Kronecker sampler's burn-in chooses on examples that the clients hold out.

The chains train with different settings, and after each trial all take the best. If they overfit
before a late trial, all its decays grow. A last window fits one scale on the average's logits.
Then the held-out examples rejoin the others.
"""

import logging
import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import Record
from fedlangevin.federation.transport import Transport
from fedlangevin.networks import validation
from fedlangevin.networks.validation import SCALES, UNSCALED, best_scale
from fedlangevin.samplers.kronecker.held_out import held_out_scores
from fedlangevin.samplers.runtime.differences import compressed
from fedlangevin.samplers.runtime.plan import Plan

log = logging.getLogger(__name__)

Windows = tuple[tuple[float, float], ...]
"""When the trials are scored, and last the calibration, as shares of burn-in."""
EARLY_WINDOWS: Windows = ((0.25, 0.4), (0.5, 0.62), (0.72, 0.87))
LATE_WINDOWS: Windows = ((0.58, 0.72), (0.8, 0.92))
"""A weak decay leads while the rate is high, so a late trial judges better than an early one."""
_OVERFITTING_WINDOW = (0.27, 0.4)
"""Chains that overfit must hear of it before a late trial, while their rate is still high."""
_OVERCONFIDENT_SCALE, _DECAY_RAISE = 0.9, 4
POINTS_A_WINDOW = 5
_POWERS = (0, 1, -1, 2)
"""In a trial, each chain multiplies the setting by such a power of its stride."""
_TEMPERATURE_STRIDE = 5
_COLD = 0.02
"""The temperature from which a classifier's trial begins."""
_LEAST_GAIN = 0.02
"""The least gain that counts, in nats an example. A weaker prior leads by so much early on."""
_OF_AN_UNSEEN_START = 0.8
_CHAINS_SPREAD = 0.05
"""The share by which the losses of a classifier's chains differ at the same settings."""


@dataclass(kw_only=True)
class Tuning(Record):
    decay: float
    temperature: float
    logit_scale: float
    open_settings: list[str]
    """The names of the settings that are left to burn-in."""
    decay_stride: float
    trial: str | None = None
    """The setting in which the chains now differ."""
    overfits: bool = False
    decay_raise: float = 1
    """The factor by which `decay` has grown because the chains overfit."""
    points: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    """The draws of the present window, each with its normalisation statistics."""
    scores: dict[str, float] = field(default_factory=dict)

    def by_chain(self, name: str, chains: int) -> list[float]:
        value = getattr(self, name)
        if name != self.trial:
            return [value] * chains
        powers = [_POWERS[chain % len(_POWERS)] for chain in range(chains)]
        if name == "decay":
            return [value * self.decay_stride**power for power in powers]
        return [min(value * _TEMPERATURE_STRIDE**power, 1.0) for power in powers]

    def ease_raised_decay(self) -> None:
        """Take back half of a raise, as KroneckerFALD's training ends.

        On noisy gradients its Langevin steps are shorter than its orthogonalised ones, so the same
        decay would shrink the weights further.
        """
        if self.decay_raise > 1:
            self.decay, self.decay_raise = self.decay / 2, self.decay_raise / 2

    def begin_trial(self, *preferred: str) -> None:
        self.trial = next((name for name in preferred if name in self.open_settings), None)


@dataclass(frozen=True, kw_only=True)
class Tuner:
    """The server's side of the tuning, with the sampler's settings that it depends on."""

    plan: Plan
    """The run's plan, with a length that is counted in rounds."""
    given: dict[str, float]
    """Those of the decay, the temperature and the logits' scale that the user has set."""
    first_decay: float
    decay_stride: float
    unit_precision: float
    """The precision of a normal prior that takes the decay's place, wholly if it is 1."""
    windows: Windows
    shortest_burn_in: int
    may_run_cold: bool
    """Whether the temperature is the tuner's to choose, rather than 1."""
    bits: int

    def first(self) -> Tuning:
        """Return the settings with which burn-in begins: those given, or else the rules'."""
        plan = self.plan
        has_prior = plan.has_prior or self.unit_precision == 1
        usual = {
            "decay": 0.0 if has_prior else self.first_decay,
            "temperature": _COLD if self.may_run_cold else 1.0,
            "logit_scale": 1.0,
        }
        can_choose = {
            "decay": not has_prior,
            "temperature": self.may_run_cold,
            "logit_scale": self.may_run_cold and plan.classifies,
        }
        first = usual | self.given
        return Tuning(
            decay=first["decay"],
            temperature=first["temperature"],
            logit_scale=first["logit_scale"],
            open_settings=[name for name in usual if can_choose[name] and name not in self.given],
            decay_stride=self.decay_stride,
        )

    @cached_property
    def held_out_count(self) -> int:
        """How many examples the clients hold out in all: none, if nothing can be chosen on them."""
        count = sum(validation.held_out_sizes(self.plan.sizes))
        is_useful = self.first().open_settings and self.plan.length.burn_in >= self.shortest_burn_in
        return count if is_useful and count >= validation.LEAST_HELD_OUT else 0

    @property
    def last_held_out(self) -> int:
        """The last round that goes without the held-out examples."""
        return _rounds_of(self.windows[-1], self.plan.length.burn_in)[-1]

    def cost(self) -> Cost:
        """Return the most that the tuning exchanges."""
        if not self.held_out_count:
            return Cost()
        plan, bits = self.plan, max(self.bits, 8)
        points = plan.vectors(POINTS_A_WINDOW, bits) + plan.statistics_sent(POINTS_A_WINDOW + 1)
        sums = Cost(0, 2 * SCALES.nbytes * plan.clients * plan.chains)
        trials = len(self.windows) - 1 if plan.chains > 1 else 0
        scorings = trials + 1 + (trials > 0 and self.windows == LATE_WINDOWS)
        return trials * Cost(1) + scorings * (points + sums) + sums

    def score_start(self, tuning: Tuning, clients: Transport, statistics: Tensor) -> None:
        """Record the held-out NLL of the weights at which the chains begin."""
        with clients.with_next_round():
            sums = clients.sum(held_out_scores, True, [statistics])
        tuning.scores["held_out_start_nll"] = float(sums[0, 0, 0, UNSCALED]) / self.held_out_count

    def observe(
        self,
        tuning: Tuning,
        clients: Transport,
        k: int,
        draw: tuple[Tensor, Tensor],
        anchor: Tensor,
        is_trained: bool,
    ) -> bool:
        """Take in iteration k's draw and statistics. Return whether the chains' settings changed.

        `anchor` is the point at which the clients stand, and `is_trained` is of the chains' start.
        """
        may_overfit = self.windows == LATE_WINDOWS and tuning.trial == "decay" and not is_trained
        if may_overfit and self._raises_decay(tuning, clients, k, draw, anchor):
            return True
        for index, window in enumerate(self.windows):
            rounds, is_trial = (
                _rounds_of(window, self.plan.length.burn_in),
                window != self.windows[-1],
            )
            if k not in rounds or (is_trial and (tuning.trial is None or self.plan.chains == 1)):
                continue
            tuning.points.append(draw)
            if k != rounds[-1]:
                continue
            if is_trial:
                sums = self._scores(tuning, clients, anchor, together=False)
                has_moved = _end_trial(tuning, sums, self.plan)
                following = ("decay",) if has_moved else ("temperature",)
                tuning.begin_trial(*following if index + 2 < len(self.windows) else ())
                return True
            with clients.with_next_round():
                losses = self._scores(tuning, clients, anchor, together=True)[0, 0]
            self._calibrate(tuning, losses, is_trained)
        return False

    def notes(self, chosen: Tuning, decays_to_zero: bool) -> list[str]:
        """Say how the result differs from a plain posterior."""
        parts, centre = [], "zero" if decays_to_zero else "the start"
        if self.unit_precision:
            parts.append(f"a normal prior of variance {1 / self.unit_precision:.3g} about {centre}")
        if chosen.decay:
            parts.append(f"an empirical-Bayes prior about {centre} (decay {chosen.decay:.2g})")
        if chosen.temperature != 1:
            parts.append(f"a tempered posterior (T = {chosen.temperature:.2g})")
        if (scale := chosen.logit_scale) != 1:
            parts.append(f"rescaled predictions (the average's logits times {scale:.2f})")
        sentences = [f"This run has {', and '.join(parts)}."] if parts else []
        if chosen.overfits:
            sentences.append("The network overfitted early in burn-in, so the decay was raised.")
        if held := self.held_out_count:
            sentences.append(
                f"For most of burn-in, the clients held out {held:,} examples to tune it."
            )
        return sentences

    def _raises_decay(
        self,
        tuning: Tuning,
        clients: Transport,
        k: int,
        draw: tuple[Tensor, Tensor],
        anchor: Tensor,
    ) -> bool:
        """Look for overfitting. Its remedy comes a round later, so that no round waits for it."""
        rounds = _rounds_of(_OVERFITTING_WINDOW, self.plan.length.burn_in)
        if k in rounds:
            tuning.points.append(draw)
        if k == rounds[-1]:
            with clients.with_next_round():
                losses = self._scores(tuning, clients, anchor, together=False)[:, 0]
            tuning.overfits = overfits(losses, tuning.by_chain("decay", len(losses)))
        if not (tuning.overfits and k == rounds[-1] + 1):
            return False
        tuning.decay, tuning.decay_raise = tuning.decay * _DECAY_RAISE, _DECAY_RAISE
        return True

    def _scores(self, tuning: Tuning, clients: Transport, anchor: Tensor, together: bool) -> Tensor:
        points, tuning.points = tuning.points, []
        offsets = [compressed(x - anchor, max(self.bits, 8)) for x, _ in points]
        statistics = [statistics for _, statistics in points]
        sums = clients.sum(held_out_scores, together, statistics, *offsets)[:, 0].cpu()
        return sums.nan_to_num(math.inf)

    def _calibrate(self, tuning: Tuning, losses: Tensor, is_trained: bool) -> None:
        # A start that training hardly betters on the held-out examples has probably seen them. They
        # then make it look too modest, so its logits may shrink but not grow.
        start = tuning.scores.get("held_out_start_nll", math.inf) * self.held_out_count
        if is_trained and losses[UNSCALED] > _OF_AN_UNSEEN_START * start:
            losses = losses.masked_fill(SCALES > 1, math.inf)
        index = int(best_scale(losses, can_scale := "logit_scale" in tuning.open_settings)[1])
        if can_scale:
            tuning.logit_scale = float(SCALES[index])
        tuning.scores["held_out_nll"] = float(losses[index]) / self.held_out_count


def _rounds_of(window: tuple[float, float], burn_in: int) -> range:
    start, last = (int(share * burn_in) for share in window)
    gap = max(1, (last - start) // (POINTS_A_WINDOW - 1))
    return range(max(start, last - gap * (POINTS_A_WINDOW - 1)), last + 1, gap)


def overfits(losses: Tensor, decays: list[float]) -> bool:
    """Whether the chains are too sure of themselves, and the strongest decay beats the weakest.

    `losses` are the held-out sums, `[chains, scales]`.
    """
    strongest, weakest = (losses[decays.index(pick(decays)), UNSCALED] for pick in (max, min))
    scale = SCALES[best_scale(losses.mean(0))[1]]
    return bool(losses.isfinite().all() and scale < _OVERCONFIDENT_SCALE and strongest < weakest)


def _end_trial(tuning: Tuning, sums: Tensor, plan: Plan) -> bool:
    """Leave the first chain's setting only for one that is clearly better."""
    assert tuning.trial is not None
    losses, squares = sums.unbind(1)
    best, scale = best_scale(losses, "logit_scale" in tuning.open_settings)
    held = sum(validation.held_out_sizes(plan.sizes))
    gains = best[0] - best
    variances = squares.gather(1, scale[:, None])[:, 0] - gains.square() / held
    by_chance = _CHAINS_SPREAD * float(best[0].nan_to_num(0, 0)) if plan.has_labels else 0
    margins = gains - variances.clamp(min=0).sqrt().clamp(min=max(1, _LEAST_GAIN * held, by_chance))
    values = tuning.by_chain(tuning.trial, len(sums))
    tried = ", ".join(f"{loss / held:.4f} at {v:.3g}" for v, loss in zip(values, best, strict=True))
    log.debug("Held-out NLL by %s: %s.", tuning.trial, tried)
    clear = torch.where(margins > 0, gains, 0).nan_to_num(0)
    setattr(tuning, tuning.trial, values[int(clear.argmax())])
    return bool(clear.any())
