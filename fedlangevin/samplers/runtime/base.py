"""What all samplers share. A sampler's fields are its settings."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor
from torch.optim import Optimizer

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import (
    AUTO,
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    POSITIVE,
    TEMPERATURE,
    Length,
    Settings,
    one_of,
    setting,
)
from fedlangevin.optim import Langevin, Noise
from fedlangevin.potentials.base import Batch, Potential, batch_share
from fedlangevin.randomness import Stream
from fedlangevin.samplers.runtime.federation import Federation
from fedlangevin.samplers.runtime.plan import Plan

_AUTO_STEP = 0.1
"""γL under `step_size=auto`: a twentieth of the limit of stability, for a bias of a few percent."""
_LOOK_AHEAD = 1000


@dataclass(kw_only=True, eq=False)
class Sampler(Settings, ABC):
    """Subclass this, with `setup` and `step`, for a sampler that one process runs whole.

    Its checkpoints hold every attribute that is a tensor, a number, a container of those, or an
    optimizer. `FederatedSampler` is for algorithms with a server and clients.
    """

    section = "sampler"

    step_size: float | str = setting(
        "auto",
        POSITIVE | one_of("auto", "paper"),
        "The step (h): a number, `auto`, or [`paper`](#public-data-sets) for Gaussians and Titanic",
    )
    step_scale: float = setting(1.0, POSITIVE, "A factor on the step size")

    pools_data: ClassVar[bool] = False
    """Whether it sees all the data as one client."""
    scales_out: ClassVar[bool] = False
    """Whether it runs on several ranks: after a round, no client may have a state of its own."""
    can_lengthen: ClassVar[bool] = True
    is_optimiser: ClassVar[bool] = False
    """Whether it seeks a mode, and so makes no claim to sample."""
    has_step: ClassVar[bool] = True
    has_client_state: ClassVar[bool] = True
    is_private: ClassVar[bool] = False
    trains_itself: ClassVar[bool] = False
    """Whether its burn-in trains a network, and chooses what the run leaves open."""
    clients_hold_draws: ClassVar[bool] = False
    keeps_clients_apart: ClassVar[bool] = False
    """Whether it ends with a model for each client, which is scored alone."""
    needs_label_skew: ClassVar[bool] = False
    """Whether its plan must say how far the clients' labels differ."""
    burn_in_share: ClassVar[float] = 0.1
    """The share of the iterations that is burn-in, unless `run.burn_in` is given."""
    copies_per_client: ClassVar[int] = 0
    """How many vectors of d numbers a client has at the peak of a step."""

    def bind(self, plan: Plan) -> None:
        """Attach the plan, which makes this the server's copy of the sampler or a block's."""
        self.plan, self.h = plan, plan.h
        self.seed, self.chains, self.length = plan.seed, plan.chains, plan.length
        self._streams: dict[str, Stream] = {}

    def is_round(self, iteration: int) -> bool:
        """Whether this iteration ends with a point that can be a draw. Known before the run."""
        return True

    def is_draw(self, iteration: int) -> bool:
        """Whether the point of the round at this iteration may be used as a draw."""
        return True

    def usual_iterations(self, dimension: int) -> int:
        """Return the number of iterations for a run that names no length."""
        return 2000

    def usual_length(self, asked: Length, sizes: Sequence[int], dimension: int) -> Length:
        """Return the run's length, with this sampler's own values for what is left open."""
        return replace(asked, iterations=asked.iterations or self.usual_iterations(dimension))

    def usual_chains(self, sizes: Sequence[int], dimension: int) -> int:
        """Return the number of chains for a run that names none."""
        return 1

    def server_numbers(self) -> int:
        """Return how many numbers the server holds for a chain, at the peak of a step."""
        return 6 * self.plan.dimension

    def clients_at_work(self) -> int:
        """Return how many clients have vectors of their own during a round."""
        return self.plan.clients

    @property
    def stores_each_client(self) -> bool:
        """Whether a checkpoint holds vectors of each client's own."""
        return self.has_client_state and not self.pools_data

    def round_rate(self) -> float:
        """Return the average number of rounds per iteration."""
        return 1.0

    def step_size_at(self, iteration: int) -> float:
        return self.h

    @property
    def tunes_itself(self) -> bool:
        """Whether it finds its own step, and recovers from a divergence, during burn-in."""
        return False

    @property
    def needs_two_sides(self) -> bool:
        """Whether its settings ask for something that `setup` and `step` cannot express."""
        return False

    def check(self) -> None:
        """Refuse settings that do not suit the problem, before the run begins."""

    def unmaskable(self) -> str | None:
        """Name what needs each site's own replies, and so rules out secure aggregation."""
        return "A sampler that pools the data" if self.pools_data else None

    @property
    def measures_statistics(self) -> bool:
        """Whether it finds batch normalisation's statistics itself, so the start needs none."""
        return False

    @property
    def tolerates_absence(self) -> bool:
        """Whether it stays unbiased when clients miss rounds by chance."""
        return self.pools_data

    def iterations_for_budget(self) -> int:
        """Return the most iterations that are worth taking, if the user has named only a budget."""
        rounds, rate = self.plan.allowance.rounds, self.round_rate()
        if self.trains_itself or math.isinf(rounds) or not rate:
            return self.length.iterations
        return math.ceil(2 * rounds / rate)  # Twice the mean, since random rounds may be sparse.

    def cost(self) -> Cost:
        """Return the most that its chains will exchange. A run with a budget plans by this.

        By default, each round sends one vector to every client and one back.
        """
        rounds = 0 if self.pools_data else self.round_count()
        return Cost(rounds) + self.plan.vectors(2 * rounds)

    def round_count(self) -> int:
        return sum(map(self.is_round, range(self.length.iterations)))

    def announcement(self) -> str | None:
        """Return what the user must know of this sampler before the run begins."""
        return None

    def passes(self) -> float:
        """Return how often a chain's gradients go through all the data, in the whole run."""
        size = getattr(self, "batch_size", None) or max(self.plan.sizes)
        return self.length.iterations * batch_share(self.plan.sizes, size)

    def summary(self) -> dict[str, float]:
        """Return the sampler's own entries for `metrics.json`."""
        return {}

    def stable_step_size(self, x: Tensor) -> float:
        """Return an h whose local step γ = b·h is stable on the most curved client at x."""
        self._curvature: Callable[[Tensor], float]
        return _AUTO_STEP / (self.plan.clients * self._curvature(x))

    def shared(self, purpose: str) -> Stream:
        """Return a stream of random numbers that are the same for the server and all clients."""
        if purpose not in self._streams:
            self._streams[purpose] = Stream(self.seed, purpose, on_host=self.plan.is_spread)
        return self._streams[purpose]

    def private(self, purpose: str) -> Stream:
        """Return a stream in which each client has random numbers of its own."""
        key = f"private {purpose}"
        if key not in self._streams:
            self._streams[key] = Stream(self.seed, key, self.plan.clients, self.plan.block)
        return self._streams[key]

    def on_every_client(self, x: Tensor) -> Tensor:
        return x.repeat(1, len(self.plan.block), 1)

    # The stepwise form, which `runtime/stepwise.py` runs.

    def start(self, potential: Potential, federation: Federation, x: Tensor) -> None:
        self.potential, self.federation, self.x = potential, federation, x.clone()
        self.iteration, self.statistics = 0, potential.statistics
        self.optimizer: Optimizer | None = None
        self._batch_loss: Tensor | None = None
        self.setup()

    @abstractmethod
    def setup(self) -> None:
        """Build the optimizer and the batches. Runs again on a resume."""

    def prepare(self) -> None:
        """Costly work before the first iteration. A resume restores its results instead."""

    @abstractmethod
    def step(self) -> None:
        """Move `x` by one iteration."""

    def advance(self) -> Tensor | None:
        """Take one iteration. Returns the server's point, `[chains, 1, d]`, at a round."""
        self.step()
        self.iteration += 1
        return self.server_point() if self.is_round(self.iteration - 1) else None

    def server_point(self) -> Tensor:
        return self.x[:, :1]

    def current_step_size(self) -> float:
        return type(self).step_size_at(self, self.iteration)

    def descend(self, gradient: Tensor) -> None:
        """Take one step of the optimizer along this gradient."""
        assert self.optimizer is not None
        self.x.grad = gradient
        self.optimizer.step()
        self.x.grad = None


@dataclass(kw_only=True, eq=False)
class LangevinSampler(Sampler):
    """Subclass this for a sampler of exp(−U/T), whose step may follow a schedule."""

    temperature: float = setting(1.0, NOT_NEGATIVE | AUTO, TEMPERATURE)
    step_schedule: str = setting(
        "constant",
        one_of("constant", "polynomial", "cyclical"),
        "How the step changes: `constant`, `polynomial` or `cyclical`",
    )
    step_period: int = setting(1000, COUNT, "The iterations in one period of the step's schedule")
    whiten: bool | str = setting(
        False,
        FLAG | AUTO,
        "Sample a linear model where its posterior is round; `auto` does if the step is automatic",
    )

    def stable_step_size(self, x: Tensor) -> float:
        """Return an h that is stable both at x and at a point to which the noise may lead.

        A network that fits all its data is nearly flat at x itself.
        """
        h = super().stable_step_size(x)
        if self.plan.whitening is not None:
            # The mean curvature is 1 in every direction, so the bias follows h itself.
            return min(3 * h, _AUTO_STEP / 2)
        variance = 1 / (self.plan.prior.precision + 1 / (2 * h * _LOOK_AHEAD))
        noise = self.shared("look ahead").normal_like(0, x)
        return min(h, super().stable_step_size(x + (self.temperature * variance) ** 0.5 * noise))

    def step_size_at(self, iteration: int) -> float:
        periods = iteration / self.step_period
        if self.step_schedule == "polynomial":  # Welling and Teh, 2011
            return self.h * (1 + periods) ** -0.55
        if self.step_schedule == "cyclical":  # Zhang et al., 2020
            return self.h * (1 + math.cos(math.pi * (periods % 1))) / 2
        return self.h

    # The stepwise form.

    def langevin(self, lr: float, noise: Noise | None = None) -> Langevin:
        return Langevin([self.x], lr, self.temperature, noise=noise or self.shared_noise)

    def shared_noise(self, x: Tensor) -> Tensor:
        return self.shared("noise").normal_like(self.iteration, x)

    def private_noise(self, x: Tensor) -> Tensor:
        return self.private("noise").normal_like(self.iteration, x)

    def advance(self) -> Tensor | None:
        if self.optimizer is not None:
            factor = self.current_step_size() / self.h
            self.optimizer.param_groups[0]["lr"] = self.optimizer.defaults["lr"] * factor
        return super().advance()


@dataclass(kw_only=True, eq=False)
class MiniBatched(Sampler):
    batch_size: int = setting(8, COUNT, "Examples in a client's batch, or in the pooled one")

    def batches_of(self, potential: Potential) -> Callable[..., Batch]:
        return potential.batches(self.seed, self.chains, self.batch_size)
