"""Choosing the prior's variance and the temperature, on examples that never leave their clients."""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fedlangevin.config.settings import Length
from fedlangevin.data.dataset import Examples
from fedlangevin.errors import DivergenceError, InputError
from fedlangevin.federation.tasks import SUM, Site, as_kind, task
from fedlangevin.networks import validation
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.warm_starts.methods import Context
from fedlangevin.samplers.runtime.chain import Chain

log = logging.getLogger(__name__)

_VARIANCES = [10.0**power for power in range(-6, 9)]
_TEMPERATURES = [1.0, 0.3, 0.1, 0.03, 0.01]
_SHORTEST_PILOT, _PILOT_DRAWS = 400, 20
_LEAST_GAIN = 0.5
"""The gain, in nats over all held-out examples, below which the search does not move on."""


@dataclass
class _Validation:
    everything: NetworkPotential
    examples: Examples
    log_sums: Tensor | None = None


def open_choices(spec: RunSpec) -> list[str]:
    """Return the names of the `auto` settings that pilot chains must choose."""
    asked = {
        "prior_variance": spec.target.prior.variance,
        "temperature": getattr(spec.sampler, "temperature", None),
    }
    if spec.sampler.trains_itself:
        del asked["temperature"]
    return [name for name, value in asked.items() if isinstance(value, str) and value == "auto"]


def held_out_sizes(sizes: Sequence[int]) -> list[int]:
    """Return how many examples each client holds out. Refuse if they are too few in all."""
    counts = validation.held_out_sizes(sizes)
    if sum(counts) < validation.LEAST_HELD_OUT:
        raise InputError(
            f"With {sum(sizes)} examples, the clients can hold out too few to choose on. Give "
            "prior.variance and sampler.temperature as numbers."
        )
    return counts


def choose(spec: RunSpec, context: Context) -> dict[str, float]:
    """Choose the `auto` settings by short pilot chains, and return them with their cost.

    The search walks from variance 1 and T = 1, for as long as held-out predictions improve.
    """
    names, transport = open_choices(spec), context.problem.transport
    if not names:
        return {}
    transport.tell(hold_out, context.problem.plan.seed)
    pilots, chosen = _Pilots(spec, context), dict.fromkeys(names, 1.0)
    for _ in names:  # Each moves the other's best value, so with both there is a second pass.
        for name in reversed(names):
            grid = _TEMPERATURES if name == "temperature" else _VARIANCES
            chosen[name] = climb(
                grid, chosen[name], lambda v, k=name: pilots.score(chosen | {k: v})
            )
    transport.tell(take_back)
    if pilots.score(chosen) == -math.inf:
        raise DivergenceError("Every pilot chain diverged. Try a smaller sampler.step_size.")
    log.info(
        "Chosen on held-out examples: %s.%s",
        ", ".join(f"{name} {value:g}" for name, value in chosen.items()),
        " The draws are of a tempered posterior." * (chosen.get("temperature", 1) != 1),
    )
    return chosen | {"pilot_passes": pilots.passes}


def climb(grid: list[float], first: float, score: Callable[..., float]) -> float:
    """Walk along the grid from `first`, in either direction, for as long as the score rises."""
    best = grid.index(first)
    for direction in (-1, 1):
        while 0 <= best + direction < len(grid):
            if score(grid[best + direction]) <= score(grid[best]) + _LEAST_GAIN:
                break
            best += direction
    return grid[best]


class _Pilots:
    """Scores settings by single chains of a quarter of the run's length, or more if it is short.

    They share one warm start, on the examples that are not held out.
    """

    def __init__(self, spec: RunSpec, context: Context) -> None:
        plan, facts = context.problem.plan, context.problem.facts
        held = held_out_sizes(plan.sizes)
        steps = max(plan.length.iterations // 4, min(_SHORTEST_PILOT, plan.length.iterations))
        sizes = tuple(size - count for size, count in zip(plan.sizes, held, strict=True))
        length = Length(steps, log_every=steps, checkpoint_every=steps).filled_in(0.4)
        plan = replace(plan, chains=1, sizes=sizes, length=length)
        facts = facts | {"fingerprints": {"train": f"{facts['fingerprints']['train']} in part"}}
        problem = replace(context.problem, plan=plan, facts=facts)
        start = spec.warm_start.start(0, context._replace(problem=problem))
        problem.transport.add(start.traffic)
        self._x, statistics = (part.to(plan.statistics.device)[None] for part in start[:2])
        self._plan = replace(plan, statistics=statistics)
        self._spec, self._context, self._held = spec, context, sum(held)
        self._scores: dict[tuple[float, ...], float] = {}
        self.passes = float(getattr(spec.warm_start, "epochs", 0))

    def score(self, choice: dict[str, float]) -> float:
        """Return the held-out log-likelihood of the model average of a pilot with this choice."""
        if (key := tuple(choice.values())) not in self._scores:
            self._scores[key] = self._run(choice)
            settings = ", ".join(f"{name} {value:g}" for name, value in choice.items())
            log.info("Pilot at %s: held-out NLL %.4f.", settings, -self._scores[key] / self._held)
        return self._scores[key]

    def _run(self, choice: dict[str, float]) -> float:
        transport, draws = self._context.problem.transport, 0
        sampler, plan = self._spec.with_choice(choice, self._plan)
        chain = Chain(sampler, transport, plan)
        length, every = (
            plan.length,
            max(1, round(0.6 * plan.length.iterations * sampler.round_rate() / _PILOT_DRAWS)),
        )
        try:
            chain.start(self._x[:, None], self._spec.step_size(chain, self._x[:, None]))
            chain.prepare()
            points = Loop(chain, self._context.stop, "pilot", "", quiet=True).rounds(lambda: None)
            after_burn_in = (
                x
                for x in points
                if x is not None
                and chain.iteration > length.burn_in
                and sampler.is_draw(chain.iteration - 1)
            )
            for x in itertools.islice(after_burn_in, 0, None, every):
                transport.tell(note_likelihoods, x[:, 0], chain.statistics)
                draws += 1
        except DivergenceError:
            draws = 0
        transport.add(chain.traffic)
        self.passes += chain.sampler.passes()
        total = float(transport.sum(held_out_log_likelihood))
        return total - self._held * math.log(draws) if draws and total == total else -math.inf


@task()
def hold_out(site: Site, seed: int) -> None:
    potential = site.potential
    assert isinstance(potential, NetworkPotential)
    site.potential, held_out = validation.split(potential, seed)
    site.validation = _Validation(potential, held_out)


@task()
def note_likelihoods(site: Site, x: Tensor, statistics: Tensor) -> None:
    """Add this draw's likelihood of each held-out example to the site's running sums."""
    held = as_kind(_Validation, site.validation)
    if len(held.examples):
        network = held.everything.network
        outputs = network.outputs(x[0], statistics[0], held.examples.inputs)
        with network.likelihood_at(x[0]) as likelihood:
            found = -likelihood.nll(outputs, held.examples.targets.cpu())
        held.log_sums = found if held.log_sums is None else held.log_sums.logaddexp(found)


@task(
    SUM,
    "The summed log-likelihood of the examples that it holds out",
    when="To choose an `auto` prior or temperature",
    may_be_nan=True,
)
def held_out_log_likelihood(site: Site) -> Tensor:
    """Return the total of the site's log sums, and reset them. Only this number leaves a client."""
    held = as_kind(_Validation, site.validation)
    log_sums, held.log_sums = held.log_sums, None
    total: Any = 0.0 if log_sums is None or site.withholds(len(log_sums)) else float(log_sums.sum())
    return torch.full((1, 1, 1), total, dtype=torch.float64)


@task()
def take_back(site: Site) -> None:
    """Undo `hold_out`, so that the site trains on all its examples again."""
    site.potential, site.validation = as_kind(_Validation, site.validation).everything, None
