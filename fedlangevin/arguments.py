"""What the arguments of `sample` and `regress` stand for, where they are short or left open."""

import inspect
import logging
from typing import Any, NamedTuple

from fedlangevin import samplers
from fedlangevin.config import declarations
from fedlangevin.config.budget import Budget
from fedlangevin.config.sampler_choice import (
    FED_SGHMC,
    KRONECKER,
    KRONECKER_FALD,
    NEWEST_EDITION,
    VR_FALD_STAR,
    Facts,
    choose_sampler,
)
from fedlangevin.errors import InputError
from fedlangevin.models.linearity import has_one_linear_layer
from fedlangevin.networks import raw_targets
from fedlangevin.networks.priors import GaussianPrior
from fedlangevin.runs.loop import RunCallbacks
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.warm_starts.methods import NoWarmStart, WarmStart
from fedlangevin.runs.warm_starts.training import FederatedWarmStart
from fedlangevin.samplers import Sampler

log = logging.getLogger(__name__)

FEDERATED = FederatedWarmStart()
"""The default `warm_start`. Comparing by identity shows whether the caller gave another."""


class Chosen(NamedTuple):
    sampler: Sampler
    warm_start: WarmStart
    prior: GaussianPrior


def with_defaults(
    target: NetworkTarget,
    sampler: Sampler | None,
    warm_start: WarmStart | None,
    names_prior: bool,
    budget: Budget,
    record: dict[str, Any] | None,
) -> Chosen:
    """Return the sampler, the warm start and the prior, each as given or as we choose it.

    `record` is that of the run which is being resumed, if any.
    """
    is_linear, prior = has_one_linear_layer(target.module(0, 0)), target.prior
    named = ["Your prior"] if names_prior else []
    if warm_start is not FEDERATED:
        named = ["Your choice of prior and warm start" if named else "Your choice of warm start"]
    if sampler is None:
        sampler = _default_sampler(
            Facts(
                is_linear=is_linear,
                budget=budget,
                ruled_out=dict.fromkeys((KRONECKER, KRONECKER_FALD), named),
            ),
            record,
        )
        if is_linear and not named:
            prior = _prior_for_its_units(target, record)
    if warm_start is FEDERATED and (sampler.trains_itself or sampler.is_private):
        warm_start = None
    if sampler.trains_itself and not (names_prior or is_linear):
        prior = GaussianPrior(None)
    return Chosen(sampler, warm_start or NoWarmStart(), prior)


def _default_sampler(facts: Facts, record: dict[str, Any] | None) -> Sampler:
    """Choose the sampler. A resumed run keeps the default one with which it began."""
    stored = record["config"]["sampler"] if record else {}
    name, edition = stored.get("name"), stored.get("edition", 1)
    if name not in (KRONECKER, KRONECKER_FALD, FED_SGHMC, VR_FALD_STAR):
        (name, reason), edition = choose_sampler(facts), NEWEST_EDITION
        log.info("%s", reason)
    if name == KRONECKER:
        return samplers.KroneckerSGHMC(edition=edition)
    sampler: Sampler = getattr(samplers, declarations.by_choice()["sampler"][name].name)()
    return sampler


def as_sampler(given: Any) -> Sampler | None:
    """Return the sampler. A class or a command-line name gives that sampler with its defaults."""
    kinds = declarations.by_choice()["sampler"] if isinstance(given, str) else {}
    for choice, kind in kinds.items():
        if str(given).lower() in (choice, kind.name.lower()):
            given = getattr(samplers, kind.name)
    if isinstance(given, type) and issubclass(given, Sampler):
        given = given()
    if not isinstance(given, Sampler | None):
        raise InputError(f"sampler={given!r} is not valid: give one such as FALD(), or None.")
    return given


def _prior_for_its_units(target: NetworkTarget, record: dict[str, Any] | None) -> GaussianPrior:
    """Return a linear model's prior, which is wider for a regression whose units need that."""
    variance = raw_targets.variance_for_linear_model(
        target.likelihood, target.data.clients.examples
    )
    if variance is None or (record is not None and record["config"]["prior"]["variance"] == 1):
        return target.prior
    log.warning("The data is far from a size of 1, so the prior's variance is %g.", variance)
    return GaussianPrior(variance)


def prior(prior: GaussianPrior | None, variance: float | str | None) -> GaussianPrior:
    if prior is None:
        return GaussianPrior() if variance is None else GaussianPrior(variance)
    if variance is not None or not isinstance(prior, GaussianPrior):
        raise InputError("Give either prior=GaussianPrior(...) or prior_variance=NUMBER.")
    return prior


def named_priors(given: Any) -> list[list[Any]] | None:
    """Convert `{name: (mean, std)}` to the command line's form, `[[name, mean, std], ...]`."""
    try:
        return [
            [name, float(mean), float(std)] for name, (mean, std) in (given or {}).items()
        ] or None
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError('priors is not valid: give it like {"treated": (0, 0.5)}.') from error


def watchers(callbacks: Any, progress: bool, transport: str) -> RunCallbacks:
    """Check the user's callbacks, and return them as the run's `RunCallbacks`."""
    listed = [] if callbacks is None else callbacks
    listed = list(listed) if isinstance(listed, list | tuple) else [listed]
    for callback in listed:
        try:
            inspect.signature(callback).bind(0, {})
        except TypeError as error:
            raise InputError(
                "A callback is a function of two arguments: (step, scalars)."
            ) from error
        except ValueError:  # A built-in function may not tell its arguments.
            continue
    if listed and transport == "deployed":
        raise InputError("A deployed server is another process, and calls no callbacks: give none.")
    return RunCallbacks(listed, progress)
