"""Whether the draws can be trusted: R-hat and effective sample size, through ArviZ."""

import logging
import warnings
from typing import Any

import numpy as np

from fedlangevin.errors import InputError
from fedlangevin.runs.storage.draws import Draws
from fedlangevin.samplers import SGD, Sampler

log = logging.getLogger(__name__)

MOST_R_HAT = 1.05
LEAST_ESS = 100
_FEWEST_DRAWS = 8


def import_arviz() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
    except ImportError as error:
        raise InputError(
            "Convergence diagnostics need ArviZ: install fedlangevin with its `diagnostics` extra."
        ) from error
    return arviz


def watched(draws: Draws) -> tuple[str, ...]:
    """A network's weights have symmetries, so chains that agree on everything differ in them."""
    is_network = "log_likelihood" in draws.last_shard()
    return ("potential", "log_likelihood") if is_network else ("x", "potential")


def diagnose(stored: Draws) -> dict[str, float]:
    """The worst R-hat and effective sample size; nothing if the draws are too few to tell."""
    chains, draws = stored.read("potential").shape
    if draws < _FEWEST_DRAWS:
        return {}
    try:
        arviz = import_arviz()
    except InputError as error:
        log.info("%s", error)
        return {}
    parts = [stored.read(name).reshape(chains, draws, -1).numpy() for name in watched(stored)]
    series = np.moveaxis(np.concatenate(parts, 2), 2, 0)
    if chains == 1:  # ArviZ wants two chains: the halves of one still show a trend.
        series = series[..., draws % 2 :].reshape(len(series), 2, -1)
    moving = [values for values in series if np.ptp(values) > 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {
            "r_hat": max((float(arviz.rhat(values)) for values in moving), default=np.inf),
            "ess": min((float(arviz.ess(values)) for values in moving), default=1.0),
        }


def warn_if_unconverged(sampler: Sampler, metrics: dict[str, Any]) -> None:
    """SGD makes no claim to sample."""
    if not isinstance(sampler, SGD) and (text := warning(metrics)):
        log.warning("%s", text)


def warning(metrics: dict[str, Any]) -> str | None:
    """Why the draws cannot be trusted, if they cannot."""
    if "ess" not in metrics:
        if metrics["draws"] >= _FEWEST_DRAWS:
            return None
        return (
            f"With {metrics['draws']} draws a chain, convergence cannot be checked. "
            "Raise run.iterations or lower run.thinning."
        )
    r_hat = metrics["r_hat"] or np.inf
    if r_hat <= MOST_R_HAT and metrics["ess"] >= LEAST_ESS:
        return None
    return (
        f"The chains have not converged: R-hat is {r_hat:.2f} (at most {MOST_R_HAT} is good) and "
        f"the effective sample size is {metrics['ess']:.0f} (at least {LEAST_ESS}). Held-out "
        "scores stand, but do not trust the draws as the exact posterior. "
        "Raise run.iterations."
    )
