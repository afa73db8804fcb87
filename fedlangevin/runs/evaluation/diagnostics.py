"""Whether the draws can be trusted: R-hat and effective sample size."""

import logging
import warnings
from typing import Any

import numpy as np

from fedlangevin.errors import InputError
from fedlangevin.runs.storage.draws import Draws
from fedlangevin.samplers import Sampler

log = logging.getLogger(__name__)

MOST_R_HAT = 1.05
LEAST_ESS = 100
_FEWEST_DRAWS = 8
_UNJUDGEABLE = {"r_hat": np.inf, "ess": 1.0}


def _import_arviz() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
    except ImportError as error:
        raise InputError(
            "to_arviz needs ArviZ: install fedlangevin with its `diagnostics` extra."
        ) from error
    return arviz


def to_arviz(posterior: dict[str, np.ndarray]) -> Any:
    """An InferenceData with ArviZ 0.x, and a DataTree with 1.x."""
    arviz = _import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})


def watched(draws: Draws) -> tuple[str, ...]:
    """A network's weights have symmetries, so chains that agree on everything differ in them."""
    is_network = "log_likelihood" in draws.last_shard()
    return ("potential", "log_likelihood") if is_network else ("x", "potential")


def diagnose(stored: Draws) -> dict[str, float]:
    """`worst_of` the watched quantities."""
    traces = {name: np.atleast_3d(stored.read(name).numpy()) for name in watched(stored)}
    if "log_likelihood" in traces:
        # An easy example's probability can round to 1 at every draw of a healthy chain.
        is_certain = (traces["log_likelihood"] == 0).all((0, 1))
        traces["log_likelihood"] = traces["log_likelihood"][..., ~is_certain]
    return worst_of(np.concatenate(list(traces.values()), 2))


def worst_of(values: np.ndarray) -> dict[str, float]:
    """The largest rank-normalised R-hat and least bulk ESS in `[chains, draws, quantities]`.

    Nothing if the draws are too few to tell. A quantity that never moves, or is not finite, gives
    an infinite R-hat and an ESS of 1.
    """
    from arviz_stats.base import array_stats  # Slow to import, and needed only as a run ends.

    chains, draws, quantities = values.shape
    if draws < _FEWEST_DRAWS:
        return {}
    if not np.isfinite(values).all():
        return dict(_UNJUDGEABLE)
    if chains == 1:  # R-hat wants two chains: the halves of one still show a trend.
        values = values[:, draws % 2 :].reshape(2, -1, quantities)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        r_hat = array_stats.rhat(values, chain_axis=0, draw_axis=1)
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1)
    if np.isnan(r_hat).any():  # A quantity with no variance.
        return dict(_UNJUDGEABLE)
    return {"r_hat": float(r_hat.max()), "ess": float(ess.min())}


def warn_if_unconverged(sampler: Sampler, metrics: dict[str, Any]) -> None:
    if not sampler.is_optimiser and (text := warning(metrics)):
        log.warning("%s", text)


def warning(metrics: dict[str, Any]) -> str | None:
    """Why the draws cannot be trusted, if they cannot."""
    if "ess" not in metrics:
        if metrics["draws"] >= _FEWEST_DRAWS:
            return "Convergence was not checked: this run has no R-hat or effective sample size."
        return (
            f"With {metrics['draws']} draws a chain, convergence cannot be checked. "
            "Raise run.iterations or lower run.thinning."
        )
    r_hat = metrics["r_hat"] or np.inf  # JSON stores infinity as null.
    if not np.isfinite(r_hat):
        return (
            "The chains have not converged: some of their values never move, or are not finite. "
            "Do not trust the draws, and check sampler.step_size."
        )
    if r_hat <= MOST_R_HAT and metrics["ess"] >= LEAST_ESS:
        return None
    return (
        f"The chains have not converged: R-hat is {r_hat:.2f} (at most {MOST_R_HAT} is good) and "
        f"the effective sample size is {metrics['ess']:.0f} (at least {LEAST_ESS}). Held-out "
        "scores stand, but do not trust the draws as the exact posterior. "
        "Raise run.iterations."
    )
