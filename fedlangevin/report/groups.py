"""Runs, grouped by the settings in which they differ."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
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
BUDGETS = ("run.rounds", "run.bytes")
_PLANNED = ("run.iterations", "run.burn_in", "run.thinning")
"""Settings that follow from a budget and the seed."""
_OF_THE_PROBLEM = ("data.", "partition.", "run.availability")
_OF_THE_METHOD = ("data.augment", "data.validation_fraction")


@dataclass(frozen=True)
class RunSummary:
    """What a report needs of one run folder."""

    name: str
    record: dict[str, Any]
    metrics: dict[str, Any]
    history: list[dict[str, float]]
    entropy: dict[str, list[float]] | None = None
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    planned: tuple[str, ...] = ()
    """The settings that its budget decided, which do not tell it from other runs."""

    @cached_property
    def settings(self) -> dict[str, Any]:
        flat = flatten(self.record["config"])
        return {
            key: str(value) if isinstance(value, list) else value
            for key, value in flat.items()
            if key not in _INCIDENTAL and key not in self.planned
        }

    @property
    def has_budget(self) -> bool:
        return any(self.settings.get(key) for key in BUDGETS)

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
    """Its values of all the settings that differ between the groups, besides the sampler."""
    problem: dict[str, Any] = field(default_factory=dict)
    """Those that describe the data and its split."""
    method: dict[str, Any] = field(default_factory=dict)
    """Those that differ between groups with its sampler, on one problem and budget."""

    @property
    def budget(self) -> dict[str, Any]:
        return {key: self.varied[key] for key in BUDGETS if key in self.varied}

    @property
    def distinct(self) -> dict[str, Any]:
        """The settings that a label needs, to tell it from the other groups."""
        return self.method | self.problem | self.budget

    @property
    def contest(self) -> tuple[tuple[float, str], ...]:
        """Its problem and budget, as a key to sort by. Groups that share them compete fairly."""
        return tuple(_order(value) for value in (self.problem | self.budget).values())

    @property
    def sampler(self) -> str:
        return str(self.runs[0].settings["sampler.name"])

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [title_of(self.sampler), describe(self.distinct)]))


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
    runs = _without_plans(runs)
    all_settings = [run.settings for run in runs]
    keys = list(dict.fromkeys(key for settings in all_settings for key in settings))
    differing = [key for key in keys if key != "sampler.name" and _varies(key, all_settings)]
    parts = split_by(runs, ["sampler.name", *differing])
    for follower in _FOLLOWERS:
        remaining = [key for key in differing if key != follower]
        if len(split_by(runs, ["sampler.name", *remaining])) == len(parts):
            differing = remaining
    of_problem = _problem_keys(differing, all_settings)
    groups = [
        Group(
            sorted(repeats, key=lambda run: run.seed),
            {key: repeats[0].settings.get(key) for key in differing},
            {key: repeats[0].settings.get(key) for key in of_problem},
        )
        for repeats in parts.values()
    ]
    groups = [replace(group, method=_method(group, groups)) for group in groups]
    return sorted(
        groups, key=lambda g: (g.contest, rank_of(g.sampler), [*map(_order, g.varied.values())])
    )


def _without_plans(runs: list[RunSummary]) -> list[RunSummary]:
    """Hide what budgets decided. A setting that differs at one seed was given, so it stays."""
    budgeted = [run for run in runs if run.has_budget]
    others = list({key for run in budgeted for key in run.settings} - set(_PLANNED))
    alike = split_by(budgeted, others).values()
    planned = tuple(
        key
        for key in _PLANNED
        if all(
            len({(run.seed, run.settings.get(key)) for run in part}) == len({r.seed for r in part})
            for part in alike
        )
    )
    return [replace(run, planned=planned) if run.has_budget else run for run in runs]


def _problem_keys(differing: list[str], all_settings: list[dict[str, Any]]) -> list[str]:
    """Return the settings that name a problem. A kind of split is named with its own settings."""
    keys = [k for k in differing if k.startswith(_OF_THE_PROBLEM) and k not in _OF_THE_METHOD]
    if "partition.name" not in keys:
        return keys
    own = {key for settings in all_settings for key in settings if key.startswith("partition.")}
    unshared = [key for key in sorted(own) if any(key not in s for s in all_settings)]
    return list(dict.fromkeys(["partition.name", *keys, *unshared]))


def _method(group: Group, groups: list[Group]) -> dict[str, Any]:
    rivals = defaultdict(list)
    for other in groups:
        if other.sampler == group.sampler:
            rivals[other.contest].append(other)
    return {
        key: value
        for key, value in group.varied.items()
        if any(len({other.varied[key] for other in part}) > 1 for part in rivals.values())
    }


def _varies(key: str, all_settings: list[dict[str, Any]]) -> bool:
    """Whether a setting differs among the runs to which it applies, even if some leave it out.

    It applies to every run with the same sampler, model or data set as one that has it.
    """
    name = f"{key.partition('.')[0]}.name"
    owners = {settings.get(name) for settings in all_settings if key in settings}
    return len({s.get(key) for s in all_settings if s.get(name) in owners}) > 1


def _order(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (float("-inf"), str(value))
