"""The settings of the paper's experiments, and those that a named sampler has on each kind of data.

The default sampler takes none of these. Under each data's name, `all` is for every other sampler,
`first_order` for those that have no such default of their own, and the rest for the sampler or the
warm start of that name. A function computes its value from the other settings.
"""

from collections.abc import Callable
from typing import Any

Layer = dict[str, Any]

OF_THE_PAPER = ("gaussian", "titanic", "mnist", "fashion_mnist", "cifar10")


def _iterations_over(draws: int) -> Callable[[Layer], int | None]:
    """Return a rule that sets the thinning to the run's iterations divided by `draws`."""

    def thinning(values: Layer) -> int | None:
        iterations = values["run.iterations"]
        return max(1, iterations // draws) if isinstance(iterations, int) else None

    return thinning


def _unless_the_step_is_given(scale: float) -> Callable[[Layer], float]:
    """Return a rule for `step_scale`: `scale`, or 1 if the step size is given as a number."""
    return lambda values: scale if isinstance(values["sampler.step_size"], str) else 1.0


def _as_p_c(values: Layer) -> Any:
    return values["sampler.p_c"]


_SELF_TUNING = {"sampler.step_size": "auto", "sampler.step_scale": 1.0}
EVERY_DATA: dict[str, Layer] = {
    "all": {"chains": 1, "prior.variance": 0.1},
    "fed_sghmc": _SELF_TUNING,
    "sghmc": _SELF_TUNING,
    "kronecker": {"warm_start.learning_rate": "auto"},  # The data sets' rates are SGD's.
}

_OWN_DATA: dict[str, Layer] = {
    "all": {"run.iterations": 5000, "prior.variance": 1.0},
    # A head has as many weights as a small data set has examples, so its prior decides much.
    "timm": {"prior.variance": "auto"},
}
TIMM: dict[str, Layer] = {
    "all": {"prior.mean": "start"},
    "fed_sghmc": {"sampler.temperature": "auto"},
}

_FEW_BYTES = {"warm_start.bits": 4, "warm_start.clip": 5.0, "warm_start.local_steps": 10}
_MNIST: dict[str, Layer] = {
    "all": {
        "chains": 2,
        "sampler.temperature": 0.1,
        "run.iterations": 100_000,
        "warm_start.epochs": 20,
        "warm_start.learning_rate": 0.03,
    },
    "first_order": {"sampler.step_size": 1e-7},
    "psgld": {"sampler.step_size": 1e-9},
    "fsgld": {"sampler.step_size": 1e-8},
    "sgd": {"run.iterations": 10_000},
    "lsd": {"run.iterations": 2000},
    "hmc": {"run.iterations": 200},
    "fed_sghmc": {
        "run.iterations": 4000,
        "sampler.temperature": 0.05,
        "sampler.p_c": 0.1,
        "prior.variance": 0.03,
        **_FEW_BYTES,
    },
}

BY_DATA: dict[str, dict[str, Layer]] = {
    **dict.fromkeys(("arrays", "images", "sites", "python"), _OWN_DATA),
    "mnist": _MNIST,
    "fashion_mnist": _MNIST
    | {
        "all": _MNIST["all"] | {"chains": 1, "sampler.temperature": 1.0},
        "fed_sghmc": _MNIST["fed_sghmc"]
        | {
            "chains": 2,
            "run.iterations": 12_000,
            "sampler.temperature": 0.15,
            "sampler.step_scale": 2.5,
            "prior.variance": 0.2,
        },
    },
    "digits": {
        "all": {"run.iterations": 2500, "warm_start.epochs": 150, "warm_start.learning_rate": 0.03},
        "first_order": {"sampler.step_size": 2e-6},
        "psgld": {"sampler.step_size": 2e-8},
        "fsgld": {"sampler.step_size": 5e-7},
        "hmc": {"run.iterations": 200},
        "fed_sghmc": {
            "chains": 2,
            "run.iterations": 1500,
            "sampler.temperature": 0.01,
            "sampler.p_c": 0.1,
            "prior.variance": 1.0,
            "warm_start.epochs": 100,
            **_FEW_BYTES,
        },
    },
    "cifar10": {
        "all": {
            "chains": 10,
            "run.iterations": 10_000,
            "run.thinning": _iterations_over(10),
            "warm_start.name": "pooled",
            "warm_start.epochs": 400,
            "warm_start.learning_rate": 0.2,
        },
        "first_order": {"sampler.step_size": 1e-8, "sampler.batch_size": 16},
        "fald": {"sampler.step_size": 2e-8},
        "sgld": {"sampler.step_size": 1e-7, "sampler.batch_size": 128},
        "psgld": {"sampler.step_size": 1e-9, "sampler.batch_size": 128},
        "sgd": {"sampler.step_size": 2e-7},
        "fed_sghmc": {"sampler.temperature": 0.2, "sampler.p_c": 0.1},
        "lsd": {"run.iterations": 1000},
        "hmc": {"run.iterations": 100},
        "federated": {"warm_start.batch_size": 16},
    },
    "gaussian": {
        "all": {
            "chains": 100,
            "run.iterations": 20_000,
            "sampler.p_c": 0.2,
            "sampler.q_c": _as_p_c,
            "sampler.local_steps": 5,
            "sampler.step_scale": _unless_the_step_is_given(0.1),
        },
        "first_order": {"sampler.step_size": "paper"},
    },
    "titanic": {
        "all": {
            "prior.variance": 1.0,
            "run.iterations": 250_000,
            "run.thinning": 20,
            "sampler.q_c": _as_p_c,
            "warm_start.epochs": 10,
        },
        "first_order": {"sampler.step_size": "paper", "sampler.batch_size": 1},
        "hmc": {"run.iterations": 5000, "run.thinning": 1},
        "sgd": {"run.iterations": 2000},
    },
    "table": {
        "all": {
            "chains": 8,
            "prior.variance": 4.0,
            "run.iterations": 40_000,
            "run.thinning": _iterations_over(500),
        },
        "first_order": {
            "sampler.batch_size": 16,
            "sampler.p_c": 0.2,
            "sampler.whiten": "auto",
            "sampler.step_scale": _unless_the_step_is_given(2.0),
        },
        **{name: {"run.iterations": 15_000} for name in ("fed_sghmc", "sghmc")},
        **{name: {"run.iterations": 2000} for name in ("sgd", "hmc")},
        "exact": {"run.iterations": 1000},
    },
    "regression": {
        "all": {
            "chains": 4,
            "prior.variance": "auto",
            "run.iterations": 20_000,
            "run.thinning": _iterations_over(1000),
        },
        "first_order": {"sampler.p_c": 0.2, "sampler.whiten": "auto"},
        "exact": {"run.iterations": 3000, "run.thinning": 1},
        "hmc": {"run.iterations": 2000},
    },
}

BY_EXPERIMENT: dict[str, dict[str, Layer]] = {
    "pretrained": {
        "fed_sghmc": {"sampler.p_c": 0.2, "sampler.batch_size": "auto"},
        "federated": {"warm_start.batch_size": 8},
    },
}
