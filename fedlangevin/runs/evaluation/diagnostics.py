"""Whether the draws can be trusted: R-hat, effective sample size, and a trend in the loss."""

import importlib
import logging
import os
import tempfile
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from fedlangevin.errors import InputError
from fedlangevin.records import under
from fedlangevin.runs.storage.draws import Draws
from fedlangevin.samplers import Sampler

log = logging.getLogger(__name__)

_OF_PARAMETERS, _OF_PREDICTIONS = (1.05, 100), (1.1, 50)
"""The largest R-hat and least ESS that pass. Intervals need more draws than predictions do."""
_MOST_SPREAD = 0.02
"""A spread or a trend in log-likelihood too small to matter, however clearly it is seen."""
_STUCK = 2
"""An R-hat at which the chains' halves hardly overlap, however close they lie."""
_TREND_ERRORS = 3
"""The standard errors by which a trend must differ from zero to count."""
_LENGTHEN = "Raise run.iterations, or the budget if the run has one."
_MOST_LOSS = 0.05
_MOST_HEAT, _MOST_CLIPPED = 2, 0.2
_FEWEST_DRAWS = 8
_UNJUDGEABLE = {"r_hat": np.inf, "ess": 1.0}


def _import_arviz() -> Any:
    try:
        return _imported("arviz")
    except ImportError as error:
        raise InputError(
            "to_arviz needs ArviZ: install fedlangevin with its `diagnostics` extra."
        ) from error


def _imported(name: str) -> Any:
    """Import an ArviZ module, with a temporary home folder if the user's is read-only.

    ArviZ writes to the user's cache as it loads, and fails where it cannot.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        with suppress(OSError):
            return importlib.import_module(name)
        places = {key: os.environ.get(key) for key in ("HOME", "XDG_CACHE_HOME")}
        with tempfile.TemporaryDirectory() as scratch:
            try:
                os.environ.update(dict.fromkeys(places, scratch))
                return importlib.import_module(name)
            finally:
                for key, place in places.items():
                    os.environ.pop(key) if place is None else os.environ.update({key: place})


def to_arviz(posterior: dict[str, np.ndarray]) -> Any:
    """Return the draws as an InferenceData with ArviZ 0.x, or as a DataTree with 1.x."""
    arviz = _import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})


def watched(draws: Draws) -> tuple[str, ...]:
    """Return the names of the stored traces on which convergence is judged.

    A network's weights are left out: they have symmetries, so chains that agree on every prediction
    still differ in them.
    """
    if "log_likelihood" in (last := draws.last_shard()):
        return "potential", "log_likelihood"
    return (
        ("x",) if last["potential"].isnan().all() else ("x", "potential")
    )  # A private run has no U.


def diagnose(stored: Draws) -> dict[str, float]:
    """Return R-hat and ESS: a linear model's worst, or the median over a network's predictions."""
    traces = {name: np.atleast_3d(stored.read(name).numpy()) for name in watched(stored)}
    if "log_likelihood" not in traces:
        return worst_of(np.concatenate(list(traces.values()), 2))
    # An easy example's probability can round to 1 at every draw of a healthy chain.
    examples = traces["log_likelihood"][..., ~(traces["log_likelihood"] == 0).all((0, 1))]
    has_mean = "mean_log_likelihood" in stored.last_shard()
    mean = stored.read("mean_log_likelihood").numpy() if has_mean else examples.mean(2)
    if not (overall := worst_of(mean[..., None])):
        return {}
    each = [worst_of(examples[..., [index]]) for index in range(examples.shape[2])] or [overall]
    typical = {key: float(np.median([one[key] for one in each])) for key in overall}
    typical |= _trend(mean.mean(0))
    return typical | {
        "log_likelihood_r_hat": overall["r_hat"],
        "log_likelihood_spread": _spread(mean[..., None]),
        "prediction_spread": _spread(traces["log_likelihood"]),
    }


def _trend(trace: np.ndarray) -> dict[str, float]:
    """Return how far the second half of a trace lies above the first, and its standard error.

    Differences between chains cancel in it, so chains in different modes show no trend.
    """
    if not np.isfinite(trace).all():
        return {}
    first, second = np.array_split(trace, 2)
    time = np.arange(len(trace))
    residuals = trace - np.polyval(np.polyfit(time, trace, 1), time)
    independent = min(len(trace), worst_of(residuals[None, :, None])["ess"])
    return {
        "log_likelihood_trend": float(second.mean() - first.mean()),
        "log_likelihood_trend_se": float(2 * residuals.std(ddof=2) / np.sqrt(independent)),
    }


def _spread(values: np.ndarray) -> float:
    """Return the standard deviation between the half-chains' means, averaged over quantities."""
    halves = np.concatenate([half.mean(1) for half in np.array_split(values, 2, 1)])
    return float(halves.std(0, ddof=1).mean())


def worst_of(values: np.ndarray) -> dict[str, float]:
    """Return the worst rank-normalised R-hat and bulk ESS in `[chains, draws, quantities]`.

    The result is empty if the draws are too few to tell. A quantity that never moves, or is not
    finite, gives an infinite R-hat and an ESS of 1.
    """
    if values.shape[1] < _FEWEST_DRAWS:
        return {}
    each = each_of(values)
    if np.isnan(each["r_hat"]).any():
        return dict(_UNJUDGEABLE)
    return {"r_hat": float(each["r_hat"].max()), "ess": float(each["ess"].min())}


def each_of(values: np.ndarray) -> dict[str, np.ndarray]:
    """Return R-hat and ESS for every quantity, with NaN where they cannot be computed."""
    array_stats = _imported("arviz_stats.base").array_stats  # Slow, and needed only as a run ends.
    chains, draws, quantities = values.shape
    if draws < _FEWEST_DRAWS or not np.isfinite(values).all():
        return {name: np.full(quantities, np.nan) for name in ("r_hat", "ess")}
    if chains == 1:  # R-hat wants two chains: the halves of one still show a trend.
        values = values[:, draws % 2 :].reshape(2, -1, quantities)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        axes = {"chain_axis": 0, "draw_axis": 1}
        return {"r_hat": array_stats.rhat(values, **axes), "ess": array_stats.ess(values, **axes)}


def warn_if_unconverged(sampler: Sampler, metrics: dict[str, Any]) -> None:
    asked = getattr(sampler, "temperature", 1)
    temperature, texts = metrics.get("temperature", asked), []
    if not sampler.is_optimiser:
        texts.append(warning(metrics))
        # A cold temperature that the sampler chose already allows for the batches' noise.
        if not (sampler.trains_itself and asked == "auto" and temperature != 1):
            texts.append(overheating(metrics, temperature))
    if sampler.tunes_itself:
        remedy = "Try prior.variance=auto and sampler.temperature=auto, or the default sampler."
        texts.append(behind_its_start(metrics, remedy))
    if sampler.trains_itself and sampler.is_optimiser:
        texts.append(behind_its_start(metrics, "Lower sampler.step_scale."))
    elif sampler.trains_itself:
        remedy = "Raise sampler.decay or lower sampler.step_scale, to stay nearer to the start."
        texts.append(behind_its_start(metrics, remedy))
    for text in filter(None, texts):
        log.warning("%s", text)


def behind_its_start(metrics: dict[str, Any], remedy: str) -> str | None:
    """Return a warning if the draws predict clearly worse than their warm start.

    They are compared on the test data if there is any, and otherwise on the examples that the
    clients held out.
    """
    keys = ("nll", "warm_start_nll") if "nll" in metrics else ("held_out_nll", "held_out_start_nll")
    ours, start = map(metrics.get, keys)
    if ours is None or start is None or ours <= start + _MOST_LOSS * min(1, abs(start)):
        return None
    data = "the test data" if "nll" in metrics else "held-out examples, which it may have seen"
    return (
        f"The run predicts worse than its warm start (NLL {ours:.3f} against {start:.3f}, on "
        f"{data}). {remedy}"
    )


def overheating(metrics: dict[str, Any], temperature: float) -> str | None:
    """Return a warning if a layer's kinetic temperature is too high, or clipping too frequent."""
    layers = {k: v for k, v in under("kinetic_temperature_", metrics).items() if v is not None}
    if layers and layers[hottest := max(layers, key=layers.__getitem__)] > _MOST_HEAT * temperature:
        return (
            f"The layer {hottest!r} runs at a kinetic temperature of {layers[hottest]:.2g}, not "
            f"{temperature:g}, so the draws are too spread out. Lower sampler.step_scale, or raise "
            "sampler.batch_size."
        )
    if metrics.get("clipped_share", 0) > _MOST_CLIPPED:
        return (
            f"{metrics['clipped_share']:.0%} of the gradients were cut short, which bends the "
            "posterior. Lower sampler.step_scale, or raise sampler.batch_size."
        )
    return None


def warning(metrics: dict[str, Any]) -> str | None:
    """Return what is wrong with the draws and its remedy, or None if there is nothing to do."""
    if "ess" not in metrics:
        if metrics["draws"] >= _FEWEST_DRAWS:
            return "Convergence was not checked: this run has no R-hat or effective sample size."
        return f"With {metrics['draws']} draws a chain, convergence cannot be checked. {_LENGTHEN}"
    r_hat = metrics["r_hat"] or np.inf  # JSON stores infinity as null.
    if not np.isfinite(r_hat):
        return (
            "The chains have not converged: some of their values never move, or are not finite. "
            "Do not trust the draws, and check sampler.step_size."
        )
    if "log_likelihood_r_hat" in metrics:
        return _still_moving(metrics)
    most_r_hat, least_ess = _OF_PARAMETERS
    if r_hat <= most_r_hat and metrics["ess"] >= least_ess:
        return None
    return (
        f"The chains have not converged: R-hat is {r_hat:.2f} (at most {most_r_hat} is good) and "
        f"the effective sample size is {metrics['ess']:.0f} (at least {least_ess}). Held-out "
        "scores stand, but do not trust the draws as the exact posterior. Raise run.iterations."
    )


def _still_moving(metrics: dict[str, Any]) -> str | None:
    """Return a warning if a network's training loss has a trend after burn-in."""
    trend, error = (metrics.get(f"log_likelihood_trend{part}", 0) for part in ("", "_se"))
    if abs(trend) <= max(_MOST_SPREAD, _TREND_ERRORS * error):
        return None
    change = f"{abs(trend):.2g} an example from the first half of the draws to the second"
    if trend < 0 and metrics.get("decay") and metrics.get("temperature", 1) < 1:
        if "p_c" in metrics:  # Local Langevin steps resist the decay less than the training did.
            remedy = f"Try sampler.decay={metrics['decay'] / 2:.2g}, which is half this run's."
            return f"The training loss rose by {change}. {remedy}"
        # Such a chain cooled as it trained, and only the batches' noise heats it again.
        return f"The training loss rose by {change}. Raise sampler.batch_size, to calm the draws."
    verb = "fell" if trend > 0 else "rose"
    return f"Burn-in was too short: the training loss still {verb} by {change}. {_LENGTHEN}"


def note_on_chains(metrics: dict[str, Any], chains: int) -> str | None:
    """Say how far a network's chains disagree, and what their number gains on held-out data.

    It is no warning, since no affordable run makes a network's chains agree.
    """
    clauses = []
    if _predictions_disagree(metrics):
        clauses.append(
            f"with an R-hat of {metrics['r_hat']:.2f} and an effective sample size of "
            f"{metrics['ess']:.0f}, the draws cover only part of the posterior, as is usual for a "
            "network"
        )
    for data, key in {"validation": "validation_nll", "test": "nll"}.items():
        if None not in (half := metrics.get(f"half_chains_{key}"), whole := metrics.get(key)):
            clauses.append(
                f"going from {chains // 2} to {chains} chains took the {data} NLL from {half:.4f} "
                f"to {whole:.4f}"
            )
    text = "; ".join(clauses)
    return f"{text[0].upper()}{text[1:]}." if text else None


def _predictions_disagree(metrics: dict[str, Any]) -> bool:
    """Whether a network's chains, or their halves, differ by enough to matter."""
    r_hat = metrics.get("r_hat") or np.inf
    if "log_likelihood_r_hat" not in metrics or not np.isfinite(r_hat):
        return False
    most_r_hat, least_ess = _OF_PREDICTIONS
    is_immaterial = r_hat < _STUCK and metrics.get("prediction_spread", np.inf) <= _MOST_SPREAD
    if not is_immaterial and (r_hat > most_r_hat or metrics["ess"] < least_ess):
        return True
    is_wide = metrics.get("log_likelihood_spread", 0) > _MOST_SPREAD
    return is_wide and (metrics["log_likelihood_r_hat"] or np.inf) > most_r_hat
