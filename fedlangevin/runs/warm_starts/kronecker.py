"""The burn-in of KroneckerSGHMC, as a warm start for another sampler."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from fedlangevin.runs.targets import Problem
from fedlangevin.runs.warm_starts.training import TrainedWarmStart
from fedlangevin.samplers.kronecker import rules as kronecker_rules
from fedlangevin.samplers.kronecker.sghmc import KroneckerSGHMC
from fedlangevin.samplers.kronecker.sghmc_state import SGHMCServerState
from fedlangevin.samplers.runtime.base import Plan, Sampler
from fedlangevin.samplers.runtime.chain import Chain


@dataclass(kw_only=True, eq=False)
class KroneckerTraining(KroneckerSGHMC):
    """The burn-in alone, as a warm start: its rate falls to zero."""

    @property
    def holds_temperature(self) -> bool:
        return False

    @property
    def standardises(self) -> bool:
        return False

    def schedule(self, state: SGHMCServerState, k: int) -> dict[str, Any]:
        factor = np.interp((k + 0.5) / self.length.iterations, [0, 0.05, 0.3, 1], [0, 1, 1, 0])
        return {"lr": state.rates * float(factor), "heat": None}


@dataclass(frozen=True, kw_only=True)
class KroneckerWarmStart(TrainedWarmStart):
    """Trains each chain as the burn-in of `KroneckerSGHMC` does, and pools no data.

    It adds no noise and holds no examples out, and its rate ends at zero.

    Args:
        epochs: Passes over the data.
        learning_rate: About how far a weight moves in a step; `"auto"` is 0.03.
        cache: A folder in which runs share what they train.

    Example:
        sample(model, clients, FALD(), warm_start=KroneckerWarmStart(epochs=20))
    """

    name = "kronecker"

    def optimiser(self, problem: Problem) -> Sampler:
        step = self.learning_rate
        decay_time = kronecker_rules.decay_time(
            kronecker_rules.usual_share(problem.plan.sizes, problem.plan.dimension)
        )
        decay = kronecker_rules.first_decay(decay_time, problem.plan.has_labels)
        return KroneckerTraining(step_size=step, decay=decay, temperature=0, logit_scale=1)

    def steps(self, plan: Plan) -> int:
        return math.ceil(self.epochs / kronecker_rules.usual_share(plan.sizes, plan.dimension))

    def peak_step(self, chain: Chain, x: Tensor) -> float:
        return kronecker_rules.RATE if self.learning_rate == "auto" else float(self.learning_rate)
