"""Runs, grouped by the settings in which they differ."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from fedlangevin.config.settings import PATHS, flatten
from fedlangevin.report.style import rank_of, title_of

_INCIDENTAL = {
    "seed",
    "device",
    "experiment",
    "run.log_every",
    "run.checkpoint_every",
    "run.peer_timeout",
    "warm_start.cache",
}
_FOLLOWERS = (
    "sampler._target_",
    "model._target_",
    "data.seed",
    "run.burn_in",
    "run.thinning",
    "sampler.q_c",
    "sampler.batch_size",
    "warm_start.batch_size",
    "sampler.step_size",
)
"""Settings that are left out of labels where the other settings determine them."""


@dataclass(frozen=True)
class RunSummary:
    """What a report needs of one run folder."""

    name: str
    record: dict[str, Any]
    metrics: dict[str, Any]
    history: list[dict[str, float]]
    entropy: dict[str, list[float]] | None = None
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        flat = flatten(self.record["config"])
        return {
            k: str(v) if isinstance(v, list) else v for k, v in flat.items() if k not in _INCIDENTAL
        }

    @property
    def status(self) -> str:
        """The run's status.

        `running` is shown as `unfinished`, since the run may have been killed.
        """
        return "unfinished" if self.record["status"] == "running" else self.record["status"]

    @property
    def seed(self) -> int:
        return self.record["config"]["seed"]


@dataclass(frozen=True)
class Group:
    """Runs that differ only in their seed."""

    runs: list[RunSummary]
    varied: dict[str, Any]
    """The settings that tell it from the other groups, besides the sampler."""

    @property
    def sampler(self) -> str:
        return str(self.runs[0].settings["sampler.name"])

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [title_of(self.sampler), describe(self.varied)]))


def short_name(key: str) -> str:
    return key.removeprefix("sampler.").removeprefix("run.").removesuffix(".name")


def shown_value(key: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return "" if value is None else PurePath(value).name if key in PATHS else str(value)


def describe(settings: dict[str, Any]) -> str:
    return ", ".join(
        f"{short_name(key)}={shown_value(key, value)}"
        for key, value in settings.items()
        if value is not None
    )


def split_by(runs: Iterable[RunSummary], keys: Sequence[str]) -> dict[tuple, list[RunSummary]]:
    parts = defaultdict(list)
    for run in runs:
        settings = run.settings
        parts[tuple(settings.get(key) for key in keys)].append(run)
    return parts


def grouped(runs: list[RunSummary]) -> list[Group]:
    """Group the runs that differ only in their seed."""
    all_settings = [run.settings for run in runs]
    keys = list(dict.fromkeys(key for settings in all_settings for key in settings))
    differing = [key for key in keys if key != "sampler.name" and _varies(key, all_settings)]
    parts = split_by(runs, ["sampler.name", *differing])
    for follower in _FOLLOWERS:
        remaining = [key for key in differing if key != follower]
        if len(split_by(runs, ["sampler.name", *remaining])) == len(parts):
            differing = remaining
    groups = [
        Group(
            sorted(repeats, key=lambda run: run.seed),
            {k: repeats[0].settings.get(k) for k in differing},
        )
        for repeats in parts.values()
    ]
    return sorted(
        groups, key=lambda g: ([_order(v) for v in g.varied.values()], rank_of(g.sampler))
    )


def _varies(key: str, all_settings: list[dict[str, Any]]) -> bool:
    """Whether a setting differs among the runs to which it applies, even if some leave it out.

    It applies to every run with the same sampler, model or data set as one that has it.
    """
    name = f"{key.partition('.')[0]}.name"
    owners = {settings.get(name) for settings in all_settings if key in settings}
    return len({s.get(key) for s in all_settings if s.get(name) in owners}) > 1


def _order(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (float("-inf"), str(value))
