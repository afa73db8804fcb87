"""When KroneckerFALD's clients talk, how its rate falls, and what all that costs."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from fedlangevin.config.budget import UNLIMITED, Cost
from fedlangevin.config.settings import AUTO, BITS, PROBABILITY, Length, setting
from fedlangevin.optim.kronecker_factors import numbers_held
from fedlangevin.potentials.base import batch_share
from fedlangevin.samplers.kronecker import label_skew, rules
from fedlangevin.samplers.kronecker.base import KroneckerSampler, State
from fedlangevin.samplers.runtime.differences import SMALL_MODEL
from fedlangevin.samplers.runtime.plan import Plan

_USUAL_P_C = 0.25
_RATE_AT_TWO_STEPS = 0.045
"""The peak rate at K steps a round is 0.045 ∛(2/K): more steps let the clients drift further."""
_SERVER_MOMENTUM = 0.25
_BURN_IN_SHARE, _BURN_IN_SHARE_AT_FIXED_T = 0.75, 0.5
_LAST_RATE_SHARE = 0.35
_STEPS_A_PASS = 16
"""Each client orthogonalises at each step, so fewer and larger batches are cheaper."""
_METRIC_SENDINGS = 8
"""At a fixed temperature, P must see the gradients that the noise causes, so it is sent again."""
_DRAWS = 20


@dataclass(kw_only=True, eq=False)
class LocalSchedule(KroneckerSampler[State]):
    p_c: float = setting(
        "auto",
        PROBABILITY | AUTO,
        "The share of iterations that are rounds; `auto` is what the budget allows, or 0.25",
    )
    bits: int | str = setting(
        "auto", BITS, "[Bits sent](samplers.md#fewer-bytes) for each number, in both directions"
    )

    can_lengthen, needs_label_skew = False, True

    @property
    def decay_share(self) -> float:
        """Clients that talk more often drift less, and need less decay to hold them together."""
        return float(np.interp(self.rounds, [120, 200], [0.55, 0.3]))

    def bind(self, plan: Plan) -> None:
        super().bind(plan)
        self.batch_size = self._batch_size(plan.sizes, plan.dimension, not self.holds_temperature)
        is_small, counts_bytes = plan.dimension < SMALL_MODEL, math.isfinite(plan.allowance.bytes)
        usual_bits = (8 if counts_bytes else 32) if is_small else (4 if counts_bytes else 8)
        self.message_bits = usual_bits if self.bits == "auto" else int(self.bits)
        iterations = plan.length.iterations
        if self.p_c == "auto" and plan.allowance == UNLIMITED:
            self.p_c = _USUAL_P_C
        elif self.p_c == "auto":
            affordable = bisect.bisect(range(1, iterations + 1), False, key=self._is_beyond_budget)
            self.p_c = max(1, affordable) / iterations
        self._spread_over(max(1, round(self.p_c * iterations)))

    def _is_beyond_budget(self, rounds: int) -> bool:
        self._spread_over(rounds)
        return not self.plan.allowance.covers(self.cost())

    def _batch_size(
        self, sizes: Sequence[int], dimension: int, tunes_temperature: bool = False
    ) -> int:
        if self.batch_size != "auto":
            return self.batch_size
        return rules.batch_size(
            sizes, dimension, len(sizes), self.edition, _STEPS_A_PASS, tunes_temperature
        )

    def _spread_over(self, rounds: int) -> None:
        """Plan for this many rounds, at even distances."""
        self.rounds = rounds
        self.burn_in_rounds = self.round_of(self.length.burn_in)
        in_rounds = replace(self.plan, length=Length(rounds, self.burn_in_rounds))
        self.bind_tuner(in_rounds, batch_share(self.plan.sizes, self.batch_size), 12)
        last = max(0, self.burn_in_rounds - 1)
        first = last // 3 if self.holds_temperature else last
        self.metric_rounds = sorted(
            set(np.linspace(first, last, _METRIC_SENDINGS).astype(int).tolist())
        )
        """The rounds after which the server sends its metric. The first ends the training."""

    def round_of(self, iteration: int) -> int:
        """Return how many rounds come before this iteration."""
        return iteration * self.rounds // self.length.iterations

    def is_round(self, iteration: int) -> bool:
        return self.round_of(iteration + 1) > self.round_of(iteration)

    def steps_in(self, number: int) -> int:
        """Return how many steps the clients take before the round with this number, from 0."""
        first, stop = (-(-n * self.length.iterations // self.rounds) for n in (number, number + 1))
        return stop - first

    def round_rate(self) -> float:
        return self.p_c

    def learns_metric(self, number: int) -> bool:
        """Whether P learns from this round. The early gradients say little about the later ones."""
        return self.metric_rounds[0] // 2 <= number <= self.metric_rounds[-1]

    def stable_step_size(self, x: Tensor) -> float:
        return _RATE_AT_TWO_STEPS * min(1, 2 * self.p_c) ** (1 / 3)

    def rate_share(self, iteration: int) -> float:
        """Return the share of the peak rate at this iteration."""
        progress = (iteration + 1) / max(1, self.length.burn_in)
        if self.holds_temperature:
            return rules.rate_at_fixed_temperature(progress)
        return float(np.interp(progress, [0, 0.04, 0.4, 0.95], [0, 1, 1, _LAST_RATE_SHARE]))

    @property
    def server_momentum(self) -> float:
        """μ during the training. It pays where rounds are rare, and magnifies absent clients."""
        by_steps = np.interp(1 / self.p_c, [2.5, 8], [0, 1])
        return float(
            _SERVER_MOMENTUM * by_steps * np.interp(self.plan.availability, [0.7, 1], [0, 1])
        )

    @property
    def heat_limit(self) -> float:
        """The limit on the heat of one client's noise. Their mean has a b-th of it."""
        return self.plan.clients * rules.heat_limit(batch_share(self.plan.sizes, self.batch_size))

    def usual_length(self, asked: Length, sizes: Sequence[int], dimension: int) -> Length:
        seen = batch_share(sizes, self._batch_size(sizes, dimension))
        iterations = asked.iterations or rules.steps(seen, sizes, dimension, self.edition)
        share = rules.between(
            _BURN_IN_SHARE, _BURN_IN_SHARE_AT_FIXED_T, rules.smallness(dimension, self.edition)
        )
        burn_in = int(share * iterations) if asked.burn_in is None else asked.burn_in
        draws = rules.between(_DRAWS, 5 * _DRAWS, rules.smallness(dimension, self.edition))
        thinning = asked.thinning or max(1, int((iterations - burn_in) / draws))
        return replace(asked, iterations=iterations, burn_in=burn_in, thinning=thinning)

    def iterations_for_budget(self) -> int:
        """Return the usual length, or up to twice that if it leaves few steps for each round."""
        usual = self.length.iterations
        if math.isinf(self.plan.allowance.rounds):
            return usual
        wanted = round(label_skew.useful_steps_a_round(self.plan.label_skew) * self.rounds)
        return min(max(usual, wanted), 2 * usual)

    def cost(self) -> Cost:
        plan = self.plan
        # A client gets the chains' settings with each order, and of the metric only p, Q and R.
        settings = Cost(0, (3 * self.chains + 1) * 8 * plan.clients)
        each_round = Cost(1) + plan.vectors(4, self.message_bits) + settings
        metric = sum(map(numbers_held, self.shapes)) / plan.dimension * 2 / 3
        once = plan.vectors(len(self.metric_rounds) * metric) + plan.statistics_sent(1)
        return self.rounds * each_round + once + self.cost_of_adapting()

    def server_numbers(self) -> int:
        return 20 * self.plan.dimension + sum(map(numbers_held, self.shapes))
