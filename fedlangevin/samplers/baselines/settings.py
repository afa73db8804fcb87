"""What the federated baselines share: their settings, and the schedule that follows from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import (
    AUTO,
    BELOW_ONE,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    Length,
    one_of,
    setting,
)
from fedlangevin.errors import InputError
from fedlangevin.networks import validation
from fedlangevin.potentials.base import FlatPrior, batch_share
from fedlangevin.samplers.baselines import race
from fedlangevin.samplers.runtime.base import Sampler
from fedlangevin.samplers.runtime.plan import Plan

_USUAL_ROUNDS, _PASSES, _LEAST_STEPS = 100, 20, 1000
_DECAYS = {"sgd": 5e-4, "adamw": 0.1}
_LONGEST_GRADIENT = 10.0


@dataclass(kw_only=True, eq=False)
class BaselineSettings(Sampler):
    local_steps: int = setting(
        "auto", COUNT | AUTO, "Iterations between rounds; `auto` spreads them over the budget"
    )
    batch_size: int = setting(32, COUNT, "Examples in a client's batch")
    local_optimizer: str = setting(
        "auto",
        one_of("auto", "sgd", "adamw"),
        "The clients' optimizer, `sgd` or `adamw`; `auto` tries both, or is `sgd` at a given rate",
    )
    momentum: float = setting("auto", BELOW_ONE | AUTO, "That of the clients' SGD; `auto` is 0.5")
    server_momentum: float = setting(
        "auto", BELOW_ONE | AUTO, "Nesterov's momentum on the clients' mean move; `auto` is 0.8"
    )
    decay: float | str = setting(
        "auto",
        NOT_NEGATIVE | AUTO,
        "The weight decay; `auto` is 5e-4 for SGD and 0.1 for AdamW, or 0 under a given prior",
    )
    logit_scale: float | str = setting(
        "auto", POSITIVE | AUTO, "Multiplies the logits; `auto` is fitted on held-out examples"
    )
    textbook: bool = setting(
        False,
        FLAG,
        "Plain SGD at a constant rate: no clipping, and for `auto` no momentum, decay or scale",
    )

    is_optimiser = trains_itself = True
    can_lengthen = False
    copies_per_client = 6
    optimizers: ClassVar[tuple[str, ...]] = ("sgd", "adamw")
    usual_server_momentum: ClassVar[float] = 0.8
    vectors_each_way: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.local_optimizer not in ("auto", *self.optimizers):
            raise InputError(
                f"{type(self).__name__} is defined for SGD: use sampler.local_optimizer=sgd."
            )

    def bind(self, plan: Plan) -> None:
        super().bind(plan)
        if self.momentum == "auto":
            self.momentum = 0.0 if self.textbook else 0.5
        if self.server_momentum == "auto":
            self.server_momentum = 0.0 if self.textbook else self.usual_server_momentum
        allowed = ("sgd",) if self.textbook else self.optimizers
        self.candidates = race.candidates(
            allowed if self.local_optimizer == "auto" else (self.local_optimizer,),
            None if isinstance(self.step_size, str) else self.step_size,
            self.step_scale,
        )
        if self.local_steps == "auto":
            self.local_steps = math.ceil(plan.length.iterations / self._affordable_rounds())
        rounds = math.ceil(plan.length.iterations / self.local_steps)
        held_out = sum(validation.held_out_sizes(plan.sizes)) if plan.shapes else 0
        can_choose = held_out >= validation.LEAST_HELD_OUT and rounds >= race.LEAST_ROUNDS
        self.candidates = self.candidates if can_choose else self.candidates[:1]
        self.fits_scale = (
            can_choose and self.logit_scale == "auto" and plan.classifies and not self.textbook
        )
        self.race_rounds = math.ceil(race.RACE_SHARE * rounds) if self.candidates[1:] else 0
        self.held_out_rounds = (
            int(race.HELD_OUT_SHARE * rounds) if self.fits_scale else self.race_rounds
        )
        self.held_out_count = held_out if self.held_out_rounds else 0

    def check(self) -> None:
        self.plan.check_logit_scale(self.logit_scale)
        if self.plan.has_prior and self.decay not in ("auto", 0):
            raise InputError("sampler.decay takes the prior's place: give only one of the two.")

    def _affordable_rounds(self) -> int:
        rivals = (len(self.candidates) - 1) / self.chains
        each = self._round_cost(1 + race.RACE_SHARE * rivals)
        rounds = (self.plan.allowance - self._round_cost(rivals) + Cost(1)).times_over(each)
        return max(1, int(rounds)) if math.isfinite(rounds) else _USUAL_ROUNDS

    def _round_cost(self, share_of_chains: float) -> Cost:
        plan = self.plan
        scores = Cost(0, 2 * validation.SCALES.nbytes * plan.clients * plan.chains)
        sent = plan.vectors(2 * self.vectors_each_way) + plan.statistics_sent(2) + scores
        return Cost(1) + share_of_chains * sent

    def cost(self) -> Cost:
        rivals = (len(self.candidates) - 1) / self.chains
        racing = self.race_rounds * self._round_cost(1 + rivals)
        return racing + (self.round_count() - self.race_rounds) * self._round_cost(1)

    def usual_length(self, asked: Length, sizes: Sequence[int], dimension: int) -> Length:
        """Return 20 passes, or 1,000 steps if that is more. The last point is the only draw."""
        steps = max(_PASSES / batch_share(sizes, self.batch_size), _LEAST_STEPS)
        iterations = asked.iterations or _USUAL_ROUNDS * math.ceil(steps / _USUAL_ROUNDS)
        return replace(asked, iterations=iterations, burn_in=iterations - 1, thinning=1)

    def iterations_for_budget(self) -> int:
        """Return the steps that fill all the rounds which the budget allows."""
        return self.local_steps * self._affordable_rounds()

    def ends_stretch(self, iteration: int) -> bool:
        """Whether the clients' local steps end with this iteration."""
        return (iteration + 1) % self.local_steps == 0 or iteration + 1 == self.length.iterations

    def round_rate(self) -> float:
        return 0.0

    def rate_share(self, iteration: int) -> float:
        """Return the share of the peak rate at this iteration: it falls linearly to zero."""
        return 1.0 if self.textbook else 1 - iteration / self.length.iterations

    @property
    def longest_gradient(self) -> float | None:
        return None if self.textbook else _LONGEST_GRADIENT

    def decay_of(self, optimizer: str) -> float:
        if self.decay != "auto":
            return float(self.decay)
        return 0.0 if self.textbook or self.plan.has_prior else _DECAYS[optimizer]

    def prior_of(self, optimizer: str) -> FlatPrior:
        """Return the prior under which a potential's gradient is that of the mean loss and decay.

        A potential gives each of the b clients a b-th of the prior.
        """
        prior, b = self.plan.prior, self.plan.clients
        if self.plan.has_prior:
            return replace(prior, precision=prior.precision * b / sum(self.plan.sizes))
        return FlatPrior(b * self.decay_of(optimizer) if optimizer == "sgd" else 0.0)

    def passes(self) -> float:
        rivals = (len(self.candidates) - 1) / self.chains
        racing = min(1, self.race_rounds * self.local_steps / self.length.iterations)
        return super().passes() * (1 + rivals * racing)

    @property
    def measures_statistics(self) -> bool:
        return True

    @property
    def tolerates_absence(self) -> bool:
        return True
