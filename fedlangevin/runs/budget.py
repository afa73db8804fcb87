"""Fitting a run into its budget: a share for the warm start, and a length for the sampler."""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace

from tqdm import tqdm

from fedlangevin.config.budget import Cost
from fedlangevin.errors import FedLangevinError, InputError
from fedlangevin.runs import selection
from fedlangevin.runs.spec import RunSpec
from fedlangevin.samplers.runtime.base import Sampler
from fedlangevin.samplers.runtime.plan import Plan

WARM_START_SHARE = 0.5
"""The most of a budget that a trained warm start may take."""
_PAYLOAD_SHARE = 0.9
"""The share of a deployed run's bytes that its plan fills, since headers count there too."""


def check(spec: RunSpec) -> None:
    """Refuse a budget for a run whose exchanges cannot be known beforehand."""
    reasons = {
        "Pilot chains for an `auto` prior or temperature": selection.open_choices(spec),
        "A regression's summaries": not spec.target.takes_budget,
        "Masks": spec.budget.bytes and spec.secure_aggregation and spec.sites,
    }
    if what := next((what for what, applies in reasons.items() if applies), None):
        raise InputError(
            f"{what} exchange more than can be planned, so {spec.budget} could not be kept. "
            "Leave out one or the other."
        )


def left_after(spec: RunSpec, spent: Cost) -> Cost:
    """Return what the budget has left."""
    limit = spec.budget.limit
    return replace(limit, bytes=limit.bytes * (_PAYLOAD_SHARE if spec.sites else 1)) - spent


def fitted(spec: RunSpec, plan: Plan, spent: Cost) -> Plan:
    """Return the plan with the longest length whose exchanges fit in what the budget has left.

    It is never longer than the run was asked to be, or than the sampler finds worth while.
    """
    sampler = spec.sampler
    # The start goes to the clients once, and up to twice more to measure the curvature there.
    searches = 2 * (isinstance(sampler.step_size, str) and not sampler.trains_itself)
    allowance = left_after(spec, spent + Cost(searches) + plan.vectors(1 + 1.01 * searches))

    def with_iterations(iterations: int) -> Plan:
        asked = replace(spec.length, iterations=iterations)
        length = sampler.usual_length(asked, plan.sizes, plan.dimension)
        return replace(plan, length=length.filled_in(sampler.burn_in_share), allowance=allowance)

    def fits(iterations: int) -> bool:
        return allowance.covers(bound(sampler, with_iterations(iterations)).cost())

    least, most = (spec.length.burn_in or 0) + 1, plan.length.iterations
    if sampler.is_optimiser:  # Its burn-in is all but the last step, whatever the length.
        least = 1
    if spec.length.iterations is None:
        most = bound(sampler, with_iterations(most)).iterations_for_budget()
    if (iterations := _largest(fits, least, max(least, most))) is None:
        need = bound(sampler, with_iterations(least)).cost() + spec.budget.limit - allowance
        raise InputError(
            f"{spec.budget} is too little for this run, which needs at least "
            f"{_described(need)}. Raise it, or lower chains or run.burn_in."
        )
    return with_iterations(iterations)


def overspent(spec: RunSpec, iteration: int) -> FedLangevinError:
    """Return the error that ends a run whose sampler exchanges more than its `cost` says."""
    return FedLangevinError(
        f"The run passed {spec.budget} at iteration {iteration}, since the sampler exchanges more "
        "than its `cost` method says. Its draws so far are kept. Give that method the true cost, "
        "or lower run.iterations."
    )


def bound(sampler: Sampler, plan: Plan) -> Sampler:
    """Return a copy of the sampler that knows this plan."""
    copy = replace(sampler)
    copy.bind(replace(plan, sizes=(sum(plan.sizes),)) if sampler.pools_data else plan)
    return copy


def _largest(fits: Callable[[int], bool], least: int, most: int) -> int | None:
    """Return the largest number that fits. The search doubles, since a long run is slow to cost."""
    if not fits(least):
        return None
    while least < most and fits(following := min(most, 2 * least)):
        least = following
    between = range(least + 1, min(most, 2 * least))
    return least + bisect.bisect_left(between, True, key=lambda number: not fits(number))


def _described(cost: Cost) -> str:
    """Word the finite parts of a cost. The others are of a limit that was not set."""
    parts = [f"{cost.rounds:,.0f} rounds"] if math.isfinite(cost.rounds) else []
    parts += [tqdm.format_sizeof(cost.bytes, "B")] if math.isfinite(cost.bytes) else []
    return " and ".join(parts)
