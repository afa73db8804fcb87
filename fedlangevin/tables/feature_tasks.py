"""What a site does with its own table while the sites agree on a network's features."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedlangevin.config.settings import Record
from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.partitions import hold_out
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.federation.sums import Added
from fedlangevin.federation.tasks import FACTS, Site, as_kind, task
from fedlangevin.randomness import generator
from fedlangevin.tables import disclosure
from fedlangevin.tables.columns import Survey, judge_named, opened_tables
from fedlangevin.tables.encoding import targets_of, with_targets
from fedlangevin.tables.rows import Reading, Rows
from fedlangevin.tables.sources import by_site, open_tables

MOST_CLASSES = 50


@dataclass(frozen=True)
class SiteTables(Record):
    """The settings of `data=table`, less the files. Every other column is a feature."""

    target: str
    reading: Reading
    client_column: str | None = None
    ignore: Sequence[str] = ()
    numeric: Sequence[str] = ()
    categorical: Sequence[str] = ()
    test_fraction: float = 0.2
    validation_fraction: float = 0.0
    seed: int = 0

    def names(self, setting: str) -> list[str]:
        """Return the column names in one of the settings, as a canonical list."""
        given = getattr(self, setting)
        listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
        return list(map(canonical, listed))


class Split(NamedTuple):
    """A process's tables, and for each of their rows its site and its part of the data."""

    tables: list[Rows]
    sites: np.ndarray
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    sorted: dict[str, np.ndarray]
    """The training rows' values of each numeric column."""

    def training(self, read: Any, name: str) -> np.ndarray:
        """Return a column's values in the training rows, as `read` reads them."""
        return np.concatenate([read(rows, name) for rows in self.tables])[self.train]


@task(FACTS, "Only that its table can be read", when="Once", is_counted=False)
def open_features(site: Site, settings: SiteTables) -> None:
    lists = ("target", "client_column", "ignore", "numeric", "categorical")
    required = [name for setting in lists for name in settings.names(setting)]
    column, site.opened = next(iter(settings.names("client_column")), None), []
    for name, rows in open_tables(site.files, required, settings.reading, site.share).items():
        rows = with_targets(rows.with_booleans_as_text(), required[0])
        if site.policy is not None:
            used = (
                settings.names("target") + settings.names("numeric") + settings.names("categorical")
            )
            judge_named(site, rows, used)
            site.policy.check_rows([len(rows)])
        cases, names = by_site(rows, name, column)
        if site.share.ranks > 1 and len(names) > 1:
            raise InputError(
                f"{rows.source} has several values of {column!r}: give each site its own file."
            )
        opened_tables(site).append(cases)


@task(FACTS, "Its number of rows, and its classes", when="Once")
def count_targets(site: Site, target: str, classifies: bool) -> dict[str, Any]:
    # The sites may have just agreed that a dash means unknown.
    kept = [
        (with_targets(c.rows, target), c.sites[c.rows.labels(target) != ""])
        for c in opened_tables(site)
    ]
    site.opened = kept
    labels = Counter(label for rows, _ in kept for label in rows.labels(target))
    is_told = classifies and len(labels) <= MOST_CLASSES
    if site.policy is not None and is_told:
        site.policy.check_columns([target])
        site.policy.check_levels(target, labels.values())
    return {"rows": labels.total(), "labels": sorted(labels) if is_told else []}


def _labelled(site: Site) -> list[tuple[Rows, np.ndarray]]:
    """Return what `count_targets` kept: each table's rows that have a target, and their sites."""
    return as_kind(list, site.opened)


@task(FACTS, "Its share of the count of each class and level", when="Twice")
def count_each_label(
    site: Site, labels: dict[str, list[str]], in_training: bool
) -> dict[str, Added]:
    answer = {}
    for name, asked in labels.items():
        if in_training:
            counts = Counter(as_kind(Split, site.opened).training(Rows.labels, name))
        else:
            counts = Counter(label for rows, _ in _labelled(site) for label in rows.labels(name))
        if site.policy is not None:
            site.policy.check_columns([name])
            site.policy.check_levels(name, counts.values())
        answer[name] = Added([counts[label] for label in asked])
    return answer


def judge_columns(site: Site, settings: SiteTables, survey: Survey) -> None:
    """Check each feature against the site's policy, on all its rows and without other sites."""
    assert site.policy is not None
    for name, (rows, _) in itertools.product(survey.columns, _labelled(site)):
        if name in settings.names("categorical") or survey.kind_of(name) == "categorical":
            site.policy.check_levels(name, Counter(rows.labels(name)).values())
        elif survey.kind_of(name) == "numeric":
            values = rows.numbers(name)
            disclosure.check_column(site.policy, name, values[~np.isnan(values)])


@task(
    FACTS,
    "Whether it has the one row of a class",
    when="Before a refusal",
    when_masked=False,
    under_policy=False,
)
def refuse_lone_class(site: Site, target: str, label: str) -> None:
    for rows, _ in _labelled(site):
        if (is_lone := rows.labels(target) == label).any():
            cause = f"{label!r} occurs only once, and may be a slip. Correct or remove the row."
            raise rows.error(int(is_lone.argmax()), target, cause)


@task(
    FACTS,
    "The levels in its training rows, and its share of the count of missing cells",
    when="Once",
)
def split_rows(
    site: Site, settings: SiteTables, counts: list[int], numeric: list[str], categorical: list[str]
) -> dict[str, Any]:
    """Split the rows as the pooled table would be split, and describe the training rows."""
    rest, test = hold_out(
        sum(counts), settings.test_fraction, generator(settings.seed, "test split")
    )
    parts = hold_out(
        len(rest), settings.validation_fraction, generator(settings.seed, "validation split")
    )
    first, own = sum(counts[: site.share.rank]), counts[site.share.rank]
    each = (rows - first for rows in (rest[parts[0]], rest[parts[1]], test))
    tables, sites = zip(*_labelled(site), strict=True)
    train, validation, test = (rows[(rows >= 0) & (rows < own)] for rows in each)
    split = site.opened = Split(list(tables), np.concatenate(sites), train, validation, test, {})
    if not len(split.train):
        raise InputError(
            f"{tables[0].source} has no row left to train on: give it more, or leave it out."
        )
    columns = {name: split.training(Rows.numbers, name) for name in numeric}
    split.sorted.update({name: np.sort(v[~np.isnan(v)]) + 0.0 for name, v in columns.items()})
    levels = {name: Counter(split.training(Rows.labels, name)) for name in categorical}
    if (policy := site.policy) is not None:
        judge_named(site, tables[0], [*numeric, *categorical])
        policy.check_rows([len(split.train)])
        for name, counts_of_levels in levels.items():
            policy.check_levels(name, counts_of_levels.values())
        for name, values in split.sorted.items():
            if policy.is_few(len(values)):
                raise policy.too_few(name, "has a value in")
            disclosure.check_column(policy, name, values)
    sites = split.sites[split.train]
    missing = [Counter(sites[np.isnan(values)]).values() for values in columns.values()]
    return {
        "rows": len(split.train),
        "present": Added([len(values) for values in split.sorted.values()]),
        "levels": {name: sorted(counts) for name, counts in levels.items()},
        "few_missing": None if policy is None else [any(map(policy.is_few, m)) for m in missing],
    }


def own_examples(site: Site, settings: SiteTables, encoding: Any, classes: Any) -> Dataset:
    """Return this process's rows as a data set, encoded as the sites have agreed."""
    split, (target,) = as_kind(Split, site.opened), settings.names("target")
    examples = Examples.joined(
        [Examples(encoding.encode(t), targets_of(t, target, classes)) for t in split.tables]
    )
    validation = examples[split.validation] if settings.validation_fraction else None
    has_sites = settings.client_column is not None or len(site.files) > 1
    sites = split.sites[split.train].astype(str) if has_sites else None
    test = (
        examples[split.test].owned_by(split.sites[split.test])
        if has_sites
        else examples[split.test]
    )
    return Dataset(examples[split.train], test, encoding, classes, validation, sites)
