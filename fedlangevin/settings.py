"""The values that each setting accepts. Imports no torch, so that a refusal is immediate."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fedlangevin.errors import InputError


@dataclass(frozen=True)
class Rule:
    wording: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.wording} or {other.wording}", lambda v: self.accepts(v) or other.accepts(v)
        )


def _number(wording: str, test: Callable[[float], bool]) -> Rule:
    def accepts(value: Any) -> bool:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return is_number and math.isfinite(value) and test(value)

    return Rule(wording, accepts)


def _whole(least: int) -> Rule:
    return _number(f"a whole number from {least} up", lambda v: isinstance(v, int) and v >= least)


def _one_of(*words: str) -> Rule:
    return Rule(" or ".join(words), lambda v: v in words)


POSITIVE = _number("a number above 0", lambda v: v > 0)
NOT_NEGATIVE = _number("a number from 0 up", lambda v: v >= 0)
PROBABILITY = _number("a number in (0, 1]", lambda v: 0 < v <= 1)
SHARE = _number("a number in [0, 1]", lambda v: 0 <= v <= 1)
BELOW_ONE = _number("a number in [0, 1)", lambda v: 0 <= v < 1)
COUNT = _whole(1)
AUTO = _one_of("auto")
NULL = Rule("null", lambda v: v is None)
FLAG = Rule("true or false", lambda v: isinstance(v, bool))
PATH = Rule("a path", lambda v: isinstance(v, str) and bool(v))
DEVICE = Rule(
    "auto, cpu, cuda, cuda:N or mps",
    lambda v: bool(re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", str(v))),
)

RULES = {
    "seed": _whole(0),
    "chains": COUNT,
    "device": DEVICE,
    "resume": PATH | NULL,
    "prior.variance": POSITIVE,
    "run.iterations": COUNT,
    "run.burn_in": _whole(0) | NULL,
    "run.thinning": COUNT | NULL,
    "run.log_every": COUNT | NULL,
    "run.checkpoint_every": COUNT | NULL,
    "run.peer_timeout": POSITIVE,
    "sampler.step_size": POSITIVE | _one_of("auto", "paper"),
    "sampler.step_scale": POSITIVE,
    "sampler.step_schedule": _one_of("constant", "polynomial", "cyclical"),
    "sampler.step_period": COUNT,
    "sampler.temperature": NOT_NEGATIVE,
    "sampler.batch_size": COUNT,
    "sampler.p_c": PROBABILITY,
    "sampler.q_c": PROBABILITY | AUTO,
    "sampler.tau": SHARE,
    "sampler.schedule": _one_of("random", "periodic"),
    "sampler.beta": BELOW_ONE,
    "sampler.epsilon": POSITIVE,
    "sampler.momentum": BELOW_ONE,
    "sampler.local_steps": COUNT,
    "sampler.alpha": NOT_NEGATIVE,
    "sampler.surrogate_steps": _whole(4),
    "sampler.rho": POSITIVE | AUTO,
    "sampler.levels": COUNT,
    "sampler.refresh_every": COUNT | AUTO,
    "sampler.leapfrog_steps": COUNT,
    "data.root": PATH,
    "data.file": PATH | NULL,
    "data.validation_fraction": BELOW_ONE,
    "data.test_fraction": _number("a number in (0, 1)", lambda v: 0 < v < 1),
    "data.augment": FLAG,
    "data.size": COUNT,
    "data.seed": _whole(0),
    "data.dimension": COUNT,
    "data.heterogeneity": NOT_NEGATIVE,
    "data.decimal": _one_of("auto", "point", "comma"),
    "partition.clients": COUNT,
    "partition.share": SHARE,
    "partition.concentration": POSITIVE,
    "model.engine": _one_of("auto", "loop", "vmap", "grouped", "compiled", "closed_form"),
    "model.precision": _one_of("full", "bfloat16"),
    "likelihood.noise_std": POSITIVE | NULL,
    "warm_start.epochs": POSITIVE,
    "warm_start.learning_rate": POSITIVE | AUTO,
    "warm_start.momentum": BELOW_ONE,
    "warm_start.batch_size": COUNT,
    "warm_start.local_steps": COUNT,
    "warm_start.file": PATH | NULL,
    "warm_start.cache": PATH | NULL,
    "evaluation.reference": PATH | NULL,
}


PATHS = ("data.root", "data.file", "warm_start.file", "warm_start.cache", "evaluation.reference")
"""The settings that name a file or a folder."""


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def check(**settings: Any) -> None:
    """Refuse the first value that breaks its rule, as in `check(sampler={"p_c": 2})`."""
    for key, value in flatten(settings).items():
        if key in RULES and not RULES[key].accepts(value):
            raise InputError(f"{key}={value} is not valid: give {RULES[key].wording}.")


@dataclass(frozen=True)
class Length:
    """How long a run is, and how often it keeps, logs and saves, all in iterations."""

    iterations: int
    burn_in: int
    thinning: int
    log_every: int
    checkpoint_every: int

    @classmethod
    def following(cls, iterations: int, **given: int | None) -> "Length":
        """What is not given follows `iterations`."""
        check(run={"iterations": iterations, **given})
        hundredth = max(1, iterations // 100)
        following = {
            "burn_in": iterations // 10,
            "thinning": hundredth,
            "log_every": hundredth,
            "checkpoint_every": max(1, iterations // 20),
        }
        length = cls(iterations, **following | {k: v for k, v in given.items() if v is not None})
        if length.burn_in >= iterations:
            raise InputError(
                f"run.burn_in={length.burn_in} leaves no draw in run.iterations={iterations}: "
                "lower the first or raise the second."
            )
        return length
