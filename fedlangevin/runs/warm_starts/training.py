"""The warm starts that train."""

import dataclasses
import logging
import math
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import (
    AUTO,
    BELOW_ONE,
    BITS,
    COUNT,
    NULL,
    PATH,
    POSITIVE,
    Length,
    setting,
)
from fedlangevin.errors import DivergenceError, InputError
from fedlangevin.federation.transport import Traffic
from fedlangevin.potentials.base import batch_share
from fedlangevin.randomness import derive
from fedlangevin.runs.curves import point_of_curves
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.targets import Problem
from fedlangevin.runs.warm_starts.cache import CachedStart, key, turn_to_train
from fedlangevin.runs.warm_starts.methods import (
    Context,
    Start,
    WarmStart,
)
from fedlangevin.samplers.adaptation.curvature import largest_curvature
from fedlangevin.samplers.adaptation.local_sgd import LocalSGD, QuantisedLocalSGD
from fedlangevin.samplers.runtime.base import Sampler
from fedlangevin.samplers.runtime.chain import Chain
from fedlangevin.samplers.runtime.differences import bits_for
from fedlangevin.samplers.runtime.plan import Plan
from fedlangevin.samplers.runtime.state import Saved
from fedlangevin.samplers.sgd import SGD

log = logging.getLogger(__name__)

_MOST_AUTO_RATE = 0.05
_AUTO_CLIP = 5.0
_BACK_OFFS = (1, 1 / 4, 1 / 16, 1 / 256)
"""What an automatic rate is multiplied by, one try after another."""
_MOST_CUTS, _CURVE_POINTS = 150, 8


def _curve_key(problem: Problem) -> str:
    return f"{derive(problem.facts['fingerprints'], problem.plan.chains):016x}"


def length_of(steps: int) -> Length:
    return Length(steps, steps - 1, steps, steps, checkpoint_every=max(100, steps // 20))


@dataclass(frozen=True, kw_only=True)
class TrainedWarmStart(WarmStart):
    """An optimiser's last point. Its training is checkpointed, and cached between runs."""

    epochs: float = setting(20, POSITIVE, "Passes over the data")
    learning_rate: float | str = setting(
        "auto",
        POSITIVE | AUTO,
        "The peak rate. For SGD it is on the mean loss, and `auto` is 0.05 or less",
    )
    cache: str | None = setting(None, PATH | NULL, "A folder in which runs share what they train")

    @abstractmethod
    def optimiser(self, problem: Problem) -> Sampler: ...

    @abstractmethod
    def steps(self, plan: Plan) -> int: ...

    @abstractmethod
    def peak_step(self, chain: Chain, x: Tensor) -> float: ...

    def cheaper(self) -> "TrainedWarmStart":
        """Return a form of this warm start that exchanges a little less."""
        return dataclasses.replace(self, epochs=0.9 * self.epochs)

    def within(self, allowance: Cost, problem: Problem) -> tuple[WarmStart, Cost]:
        plan, fitted = problem.plan, self
        # The start goes to the clients, and an automatic rate asks for the curvature there.
        searching = Cost(plan.chains * (self.learning_rate == "auto")) + plan.vectors(2.01)
        for _ in range(_MOST_CUTS):
            optimiser = fitted.optimiser(problem)
            optimiser.bind(dataclasses.replace(plan, length=length_of(fitted.steps(plan))))
            if self.pools_data or allowance.covers(cost := searching + optimiser.cost()):
                return fitted, Cost() if self.pools_data else cost
            fitted = fitted.cheaper()
        raise InputError(
            f"Half of the budget is too little for warm_start={self.name}. Raise the budget, or "
            "use warm_start=none."
        )

    def origin(self, chain: int, context: Context) -> tuple[Tensor, int, Path]:
        """Return a chain's untrained weights, its seed, and the file of its checkpoints."""
        problem = context.problem
        initial = problem.initial(chain)[None, None]
        seed = derive(problem.plan.seed, "warm start", chain)
        folder = Path(self.cache).expanduser() if self.cache else context.scratch
        recipe = dataclasses.replace(self, epochs=float(self.epochs), cache=None)
        return initial, seed, folder / f"{key(recipe, problem, initial, seed):016x}.safetensors"

    def start(self, chain: int, context: Context) -> Start:
        problem, (initial, seed, path) = context.problem, self.origin(chain, context)
        with turn_to_train(path, context.stop):
            for step_backoff in _BACK_OFFS:
                try:
                    tensors, numbers = self._train(
                        initial, seed, step_backoff, CachedStart(path), context
                    )
                    break
                except DivergenceError:
                    if self.learning_rate != "auto" or step_backoff == _BACK_OFFS[-1]:
                        raise
                    log.info("The warm start diverged, and begins again more slowly.")
                    CachedStart(path).forget()
        problem.transport.add(Traffic(**numbers.get("search", {})))
        traffic = Traffic(**numbers["counts"])
        if chain:  # All chains could have shared their rounds, as they do while sampling.
            traffic.rounds = 0
        x = next(tensors[name] for name in ("centre", "last_point", "x") if name in tensors)
        # A cached curve may be of other test data, or of another number of chains.
        curve = numbers.get("curves", {}).get(_curve_key(problem), ())
        return Start(x[0, 0], tensors["statistics"][0], traffic, curve)

    def begin(
        self, problem: Problem, initial: Tensor, seed: int, saved: Saved | None, factor: float = 1
    ) -> tuple[Chain, Traffic]:
        """Return one chain ready to train, and what the search for its rate has cost.

        It goes on from `saved` if there is one, and otherwise has `factor` times the peak rate.
        """
        transport, length = problem.transport, length_of(self.steps(problem.plan))
        plan = dataclasses.replace(problem.plan, seed=seed, chains=1, length=length)
        chain, search = Chain(self.optimiser(problem), transport, plan), Traffic()
        if saved is not None:
            with transport.charging(Traffic()):
                chain.restore(initial, *saved)
            return chain, Traffic(**saved[1].get("search", {}))
        with transport.charging(search):
            chain.start(initial, factor * self.peak_step(chain, initial))
        chain.prepare()
        return chain, search

    def _train(
        self,
        initial: Tensor,
        seed: int,
        step_backoff: float,
        checkpoint: CachedStart,
        context: Context,
    ) -> Saved:
        """Train one chain, continuing from its checkpoint if any, and return its last state."""
        plan, transport = context.problem.plan, context.problem.transport
        chains, steps, saved = plan.chains, self.steps(plan), checkpoint.load()
        if saved is not None and saved[1]["iteration"] == steps:
            log.info("The warm start was already trained.")
            return saved
        chain, search = self.begin(context.problem, initial, seed, saved, step_backoff)

        def state() -> Saved:
            tensors, numbers = chain.save()
            return tensors | last, numbers | {"search": search.counts(), "curves": curves}

        loop = Loop(chain, context.stop, "warm start", "warm_start.learning_rate")
        last: dict[str, Tensor] = {}
        curves = {} if saved is None else saved[1].get("curves", {})
        curve = curves.setdefault(_curve_key(context.problem), [])
        for point in loop.rounds(lambda: checkpoint.save(*state())):
            if point is not None and chain.iteration == steps:
                last["last_point"] = point
            done = chain.iteration / steps
            if context.draws_curve and point is not None and done * _CURVE_POINTS >= len(curve) + 1:
                own = chain.traffic.cost
                spent = transport.traffic.cost + Cost(own.rounds, chains * own.bytes)
                scores = context.problem.evaluator.test_scores(point[:, 0], chain.statistics)
                curve.append(point_of_curves(spent, chains * self.epochs * done, scores))
        checkpoint.forget_previous()
        return state()


@dataclass(frozen=True, kw_only=True)
class PooledWarmStart(TrainedWarmStart):
    """Trains each chain by momentum SGD on the pooled data, before it is sampled.

    The rate follows one cycle, as in the paper. It cannot be deployed.
    """

    momentum: float = setting(0.9, BELOW_ONE, "The share of the velocity that a step keeps")
    clip: float | str | None = setting(
        "auto",
        POSITIVE | AUTO | NULL,
        "The mean loss's longest gradient; `auto` is 5, or none for plain SGD at a given rate",
    )
    batch_size: int = setting(128, COUNT, "Examples in a client's batch, or in the pooled one")

    name = "pooled"
    pools_data = True

    def optimiser(self, problem: Problem) -> SGD:
        return SGD(**self._of_sgd(problem))

    def _of_sgd(self, problem: Problem) -> dict[str, Any]:
        # Shared normalisation statistics lag, so only clipping holds the activations' scale.
        shares_statistics = problem.plan.statistics.numel() and not self.pools_data
        clip = self.clip
        if clip == "auto":
            clip = _AUTO_CLIP if self.learning_rate == "auto" or shares_statistics else None
        return {"momentum": self.momentum, "batch_size": self.batch_size, "clip": clip}

    def check(self, problem: Problem) -> None:
        if (
            self.pools_data
            and self.batch_size == 1
            and problem.model is not None
            and problem.model.norms
        ):
            raise InputError(
                "Batch normalisation cannot train on one example: raise warm_start.batch_size."
            )

    def steps(self, plan: Plan) -> int:
        sizes = (sum(plan.sizes),) if self.pools_data else plan.sizes
        return math.ceil(self.epochs / batch_share(sizes, self.batch_size))

    def peak_step(self, chain: Chain, x: Tensor) -> float:
        examples = sum(chain.plan.sizes)
        if self.learning_rate != "auto":
            return float(self.learning_rate) / examples
        if chain.plan.statistics.numel() and not self.pools_data:
            # Curvature under frozen statistics is mostly along moves that normalisation undoes.
            return _MOST_AUTO_RATE / examples
        curvature = largest_curvature(
            chain.clients, chain.plan, x, self.batch_size, self.pools_data
        )
        return min(_MOST_AUTO_RATE / examples, 0.25 / (chain.plan.clients * curvature))


@dataclass(frozen=True, kw_only=True)
class FederatedWarmStart(PooledWarmStart):
    """Trains each chain by local SGD on every client, before it is sampled. It pools no data.

    The clients' weights are averaged every `local_steps`, and the rate follows one cycle.

    Example:
        sample(model, clients, FALD(), warm_start=FederatedWarmStart(epochs=5))
    """

    batch_size: int = 8
    local_steps: int = setting(5, COUNT, "Steps between rounds")
    bits: int | str = setting(
        "auto",
        BITS,
        "[Bits sent](samplers.md#fewer-bytes) for each number of a client's move",
    )
    server_momentum: float = setting(
        0.0, BELOW_ONE, "Nesterov's momentum on the clients' mean move"
    )

    name = "federated"
    pools_data = False

    def cheaper(self) -> "FederatedWarmStart":
        """Keep the passes, and take more steps between rounds.

        A rate that suits frequent rounds can then diverge, so the gradients are clipped.
        """
        steps = self.local_steps + 1 + self.local_steps // 10
        clip = _AUTO_CLIP if self.clip == "auto" else self.clip
        return dataclasses.replace(self, local_steps=steps, clip=clip)

    def optimiser(self, problem: Problem) -> SGD:
        given = self._of_sgd(problem) | {"local_steps": self.local_steps}
        is_plain = self.learning_rate != "auto" and not problem.plan.statistics.numel()
        # The quantised form's offsets sum to zero only if every client answers.
        if problem.plan.availability < 1:
            return LocalSGD(**given)
        if is_plain and self.bits == "auto" and not self.server_momentum:
            return LocalSGD(**given)
        bits = bits_for(self.bits, problem.facts["dimension"])
        return QuantisedLocalSGD(**given, bits=bits, server_momentum=self.server_momentum)
