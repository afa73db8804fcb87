"""Which sampler a run gets when its user names none, from `sample` or the command line."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fedlangevin.config.budget import Budget

KRONECKER, FED_SGHMC = "kronecker_sghmc", "fed_sghmc"
KRONECKER_FALD = "kronecker_fald"
NEWEST_EDITION = 2
"""The edition of KroneckerSGHMC's rules that a run gets if it names no sampler."""
FEW_ROUNDS = 400
"""KroneckerSGHMC takes one step a round, and needs more than this many to train a network."""
VR_FALD_STAR, EXACT = "vr_fald_star", "exact"


@dataclass(frozen=True, kw_only=True)
class Facts:
    """All that the choice of a sampler depends on."""

    is_linear: bool
    """Whether the model is linear. The paper's Gaussian and Titanic problems count as linear."""
    is_regression: bool = False
    """Whether it is a linear model of a table, whose coefficients are read one by one."""
    is_in_the_paper: bool = False
    """Whether the paper gives VR-FALD*'s settings for this data set."""
    sampler_of_experiment: str | None = None
    """The sampler that the experiment's file prefers."""
    budget: Budget = field(default_factory=Budget)
    ruled_out: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For a sampler's name, the user's settings that it cannot follow, as the user wrote them."""


class Choice(NamedTuple):
    sampler: str
    """The sampler's name on the command line."""
    reason: str
    """A sentence that tells the user why."""


def choose_sampler(facts: Facts) -> Choice:
    """Return the best sampler for the problem that can follow all of the user's settings."""
    if facts.is_regression:
        problem, best_first = "a regression", [EXACT, VR_FALD_STAR]
    elif facts.sampler_of_experiment:
        problem, best_first = "this experiment", [facts.sampler_of_experiment]
    elif facts.is_linear:
        problem, best_first = "a linear model", [VR_FALD_STAR]
    elif facts.is_in_the_paper:
        problem, best_first = "a network", [KRONECKER, VR_FALD_STAR]
    else:
        problem, best_first = "a network", [KRONECKER, FED_SGHMC, VR_FALD_STAR]

    is_tight = facts.budget.bytes is not None or facts.budget.limit.rounds <= FEW_ROUNDS
    if best_first[0] == KRONECKER and is_tight and not facts.ruled_out.get(KRONECKER_FALD):
        return Choice(
            KRONECKER_FALD,
            f"Within {facts.budget}, the default for a network is sampler={KRONECKER_FALD}.",
        )
    sampler, *others = best_first
    reason = f"The default for {problem} is sampler={sampler}."
    for other in others:
        if not (settings := facts.ruled_out.get(sampler)):
            break
        reason = (
            f"{', '.join(settings)} selects sampler={other}, in place of {best_first[0]}. "
            "To run another sampler, name it."
        )
        sampler = other
    return Choice(sampler, reason)
