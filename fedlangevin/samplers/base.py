"""What all samplers share. A sampler's fields are its settings."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import ClassVar

from torch import Tensor
from torch.optim import Optimizer

from fedlangevin import settings
from fedlangevin.federation import Federation
from fedlangevin.optim import Langevin, Noise
from fedlangevin.potentials.base import Potential
from fedlangevin.potentials.curvature import largest_curvature
from fedlangevin.randomness import Stream

_AUTO_STEP = 0.1
"""γL under `step_size=auto`: a twentieth of the limit of stability, for a bias of a few percent."""
_LOOK_AHEAD = 1000


@dataclass(kw_only=True, eq=False)
class Sampler(ABC):
    """A subclass writes `setup` and `step`.

    Checkpoints hold every attribute that is a tensor, and the optimizer's state.
    """

    step_size: float | str = "auto"
    step_scale: float = 1.0

    pools_data: ClassVar[bool] = False
    """Whether it sees all the data as one client."""
    scales_out: ClassVar[bool] = False
    """Whether it runs on several ranks: after a round, no client may have a state of its own."""
    can_lengthen: ClassVar[bool] = True
    copies_per_client: ClassVar[int] = 0
    """How many vectors of d numbers a client has at the peak of a step."""

    def __post_init__(self) -> None:
        settings.check(sampler=asdict(self))

    def bind(
        self, potential: Potential, federation: Federation, seed: int, length: settings.Length
    ) -> None:
        self.potential = potential.pooled() if self.pools_data else potential
        self.federation, self.seed, self.length = federation, seed, length
        self.iteration = 0
        self.optimizer: Optimizer | None = None
        self._streams: dict[str, Stream] = {}

    def start(self, x: Tensor, statistics: Tensor, h: float) -> None:
        """Begin at x, `[chains, 1, d]`."""
        self.x, self.h, self.chains = x.clone(), h, len(x)
        self.statistics = self.potential.statistics = statistics
        self.setup()

    def advance(self) -> Tensor | None:
        """Take one iteration. Returns the server's point, `[chains, 1, d]`, at a round."""
        self.potential.loss = None
        self.step()
        self.iteration += 1
        return self.server_point() if self.is_round(self.iteration - 1) else None

    @abstractmethod
    def setup(self) -> None:
        """Build the optimizer and the batches. Runs again on a resume."""

    def prepare(self) -> None:  # noqa: B027
        """Costly work before the first iteration. A resume restores its tensors instead."""

    @abstractmethod
    def step(self) -> None:
        """Move `x` by one iteration."""

    def is_round(self, iteration: int) -> bool:
        """Whether this iteration ends with a point that can be a draw. Known before the run."""
        return True

    def round_rate(self) -> float:
        """Rounds per iteration, on average."""
        return 1.0

    def server_point(self) -> Tensor:
        return self.x[:, :1]

    def current_step_size(self) -> float:
        return self.h

    def summary(self) -> dict[str, float]:
        """The sampler's own entries for `metrics.json`."""
        return {}

    def stable_step_size(self, x: Tensor) -> float:
        """h such that the local step γ = b·h suits the most curved client at x."""
        size = getattr(self, "batch_size", None) or max(self.potential.sizes)
        curvature = largest_curvature(self.potential, x, size, self.seed, self.federation.world)
        return _AUTO_STEP / (self.potential.clients * curvature)

    def shared(self, purpose: str) -> Stream:
        """Random numbers that are the same for all clients."""
        if purpose not in self._streams:
            self._streams[purpose] = Stream(self.seed, purpose)
        return self._streams[purpose]

    def private(self, purpose: str) -> Stream:
        """Random numbers of each client's own."""
        key = f"private {purpose}"
        if key not in self._streams:
            self._streams[key] = Stream(
                self.seed, key, self.potential.clients, self.potential.local
            )
        return self._streams[key]

    def on_every_client(self, x: Tensor) -> Tensor:
        return x.repeat(1, len(self.potential.local), 1)

    def descend(self, gradient: Tensor) -> None:
        """One step of the optimizer along this gradient."""
        assert self.optimizer is not None
        self.x.grad = gradient
        self.optimizer.step()
        self.x.grad = None


@dataclass(kw_only=True, eq=False)
class LangevinSampler(Sampler):
    """A sampler of exp(−U/T), whose step may follow a schedule."""

    temperature: float = 1.0
    step_schedule: str = "constant"
    step_period: int = 1000

    def langevin(self, lr: float, noise: Noise | None = None) -> Langevin:
        return Langevin([self.x], lr, self.temperature, noise=noise or self.shared_noise)

    def shared_noise(self, x: Tensor) -> Tensor:
        return self.shared("noise").normal_like(self.iteration, x)

    def private_noise(self, x: Tensor) -> Tensor:
        return self.private("noise").normal_like(self.iteration, x)

    def stable_step_size(self, x: Tensor) -> float:
        """A network that fits all its data is nearly flat, so also look where the noise leads."""
        h = super().stable_step_size(x)
        variance = 1 / (self.potential.prior_precision + 1 / (2 * h * _LOOK_AHEAD))
        noise = self.shared("look ahead").normal_like(0, x)
        return min(h, super().stable_step_size(x + math.sqrt(self.temperature * variance) * noise))

    def current_step_size(self) -> float:
        periods = self.iteration / self.step_period
        if self.step_schedule == "polynomial":  # Welling and Teh, 2011
            return self.h * (1 + periods) ** -0.55
        if self.step_schedule == "cyclical":  # Zhang et al., 2020
            return self.h * (1 + math.cos(math.pi * (periods % 1))) / 2
        return self.h

    def advance(self) -> Tensor | None:
        assert self.optimizer is not None
        factor = self.current_step_size() / self.h
        self.optimizer.param_groups[0]["lr"] = self.optimizer.defaults["lr"] * factor
        return super().advance()
