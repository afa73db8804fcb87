"""Preconditioned SGLD (Li et al., 2016)."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.config.settings import BELOW_ONE, POSITIVE, setting
from fedlangevin.optim import PreconditionedLangevin
from fedlangevin.samplers.sgld import SGLD


@dataclass(kw_only=True, eq=False)
class PSGLD(SGLD):
    """SGLD with a diagonal preconditioner, as a pooled baseline (Li et al., 2016).

    V ← βV + (1−β) ḡ²;  P = 1/(ε + √V);  x ← x − h P ĝ(x) + √(2hTP) Z, on the pooled data.

    ḡ is the batch's mean likelihood gradient. Targets exp(−U/T) where P changes slowly.
    """

    beta: float = setting(
        0.99, BELOW_ONE, "The share of the mean squared gradient that a step keeps (β)"
    )
    epsilon: float = setting(
        0.01, POSITIVE, "The number (ε) whose inverse bounds the preconditioner"
    )

    def setup(self) -> None:
        super().setup()
        self.optimizer = PreconditionedLangevin(
            [self.x],
            self.h,
            self.temperature,
            beta=self.beta,
            eps=self.epsilon,
            examples=sum(self.potential.sizes),
            prior_gradient=self.potential.prior.gradient,
            noise=self.shared_noise,
        )

    def stable_step_size(self, x: Tensor) -> float:
        return super().stable_step_size(x) * self.epsilon  # P can reach 1/ε.
