"""What the arguments of `sample` and `regress` stand for, where they are short or left open."""

import inspect
import logging
from dataclasses import replace
from typing import Any

from torch import nn

from fedlangevin import samplers
from fedlangevin.config import declarations, defaults
from fedlangevin.errors import InputError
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
_USUAL_SAMPLERS = (defaults.KRONECKER, "fed_sghmc", "vr_fald_star")


def given(
    target: NetworkTarget,
    sampler: Sampler | None,
    names_prior: bool,
    warm_start: WarmStart | None,
    record: dict[str, Any] | None,
) -> dict[str, Any]:
    """Return a call's choices as the dotted settings that `defaults.complete` takes.

    A resumed run that names no sampler keeps the default one with which it began.
    """
    model = defaults.LINEAR_MODELS[0] if _is_one_linear_layer(target) else "a network"
    given: dict[str, Any] = {"data.name": "python", "model._target_": model}
    if sampler is not None:
        kinds = {defaults.KRONECKER: sampler.trains_itself, "private_fald": sampler.is_private}
        given["sampler.name"] = next((name for name, is_one in kinds.items() if is_one), "fald")
    elif record is not None and (name := record["config"]["sampler"]["name"]) in _USUAL_SAMPLERS:
        given["sampler.name"] = name
    if names_prior:
        given["prior.variance"] = "given"
    if warm_start is not FEDERATED:
        given["warm_start.name"] = (warm_start or NoWarmStart()).name
    return given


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


def with_prior_for_its_targets(target: NetworkTarget, record: dict[str, Any] | None) -> Any:
    """Return the target, with a wider prior if it is a linear regression whose units need one."""
    if not _is_one_linear_layer(target):
        return target
    variance = raw_targets.variance_for_linear_model(
        target.likelihood, target.data.clients.examples
    )
    if variance is None or (record is not None and record["config"]["prior"]["variance"] == 1):
        return target
    log.warning("The data is far from a size of 1, so the prior's variance is %g.", variance)
    return replace(target, prior=GaussianPrior(variance))


def _is_one_linear_layer(target: NetworkTarget) -> bool:
    layers = [layer for layer in target.module(0, 0).modules() if list(layer.parameters(False))]
    return len(layers) == 1 and isinstance(layers[0], nn.Linear)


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
