"""What a site does with its own table while the sites agree on a network's features."""

import itertools
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fedlangevin.config.settings import Record
from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.partitions import hold_out
from fedlangevin.data.text import canonical
from fedlangevin.errors import InputError
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.federation.sums import Added
from fedlangevin.federation.tasks import FACTS, Site, as_kind, task
from fedlangevin.randomness import generator
from fedlangevin.tables import disclosure
from fedlangevin.tables.columns import Survey, judge_named, opened_tables
from fedlangevin.tables.encoding import targets_of, with_targets
from fedlangevin.tables.people import answerable, identify, people_by
from fedlangevin.tables.rows import Reading, Rows
from fedlangevin.tables.sources import by_site, open_tables, site_labels

log = logging.getLogger(__name__)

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

    @property
    def people(self) -> np.ndarray:
        """Whose each training row is."""
        return np.concatenate([rows.people for rows in self.tables])[self.train]


@task(FACTS, "Only that its table can be read", when="Once", is_counted=False)
def open_features(site: Site, settings: SiteTables) -> None:
    lists = ("target", "client_column", "ignore", "numeric", "categorical")
    required = [name for setting in lists for name in settings.names(setting)]
    column, site.opened = next(iter(settings.names("client_column")), None), []
    for name, rows in open_tables(site.files, required, settings.reading, site.share).items():
        rows, target = rows.with_booleans_as_text(), required[0]
        if site.policy is not None:
            identify(rows, site.policy, (), [column or ""] * (len(site.files) == 1))
        unused = set(settings.names("ignore")) - {target, column}
        rows.keep_only(set(rows.frame.columns) - unused)
        sites = np.zeros(len(rows)) if column is None else site_labels(rows, column)
        rows = _with_answerable_targets(site, rows, target, sites)[0]
        if site.policy is not None:
            used = (
                settings.names("target") + settings.names("numeric") + settings.names("categorical")
            )
            judge_named(site, rows, used)
        cases, names = by_site(rows, name, column)
        if site.policy is not None:
            site.policy.check_rows([len(np.unique(rows.people))])
            if column is not None and len(site.files) > 1:  # The sites' names would leave with it.
                site.policy.check_columns([column])
                site.policy.check_levels(column, people_by(cases.sites, cases.people).values())
        if site.share.ranks > 1 and len(names) > 1:
            raise InputError(
                f"{rows.source} has several values of {column!r}: give each site its own file."
            )
        opened_tables(site).append(cases)


def _with_answerable_targets(
    site: Site, rows: Rows, target: str, sites: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """Return the rows that have a target, less any that the policy leaves out, and their sites."""
    wanted = rows.labels(target) != ""
    kept = answerable(site, rows, wanted, sites)
    return with_targets(rows.where(kept | ~wanted), target), sites[kept]


@task(FACTS, "Its number of rows, and its classes", when="Once")
def count_targets(site: Site, target: str, classifies: bool) -> dict[str, Any]:
    # The sites may have just agreed that a dash means unknown.
    kept = [_with_answerable_targets(site, c.rows, target, c.sites) for c in opened_tables(site)]
    site.opened = kept
    labels = Counter(label for rows, _ in kept for label in rows.labels(target))
    is_told = classifies and len(labels) <= MOST_CLASSES
    if site.policy is not None and is_told:
        site.policy.check_columns([target])
        _check_levels(site, site.policy, target, in_training=False)
    return {"rows": labels.total(), "labels": sorted(labels) if is_told else []}


def _labelled(site: Site) -> list[tuple[Rows, np.ndarray]]:
    """Return what `count_targets` kept: each table's rows that have a target, and their sites."""
    return as_kind(list, site.opened)


def _check_levels(site: Site, policy: SitePolicy, name: str, in_training: bool) -> None:
    if in_training:
        split = as_kind(Split, site.opened)
        labels, people = split.training(Rows.labels, name), split.people
    else:
        each = ((rows.labels(name), rows.people) for rows, _ in _labelled(site))
        labels, people = map(np.concatenate, zip(*each, strict=True))
    policy.check_levels(name, people_by(labels, people).values())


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
            _check_levels(site, site.policy, name, in_training)
        answer[name] = Added([counts[label] for label in asked])
    return answer


def judge_columns(site: Site, settings: SiteTables, survey: Survey) -> None:
    """Check each feature against the site's policy, on all its rows and without other sites."""
    assert site.policy is not None
    for name, (rows, _) in itertools.product(survey.columns, _labelled(site)):
        if name in settings.names("categorical") or survey.kind_of(name) == "categorical":
            _check_levels(site, site.policy, name, in_training=False)
        elif survey.kind_of(name) == "numeric":
            is_known = ~np.isnan(values := rows.numbers(name))
            disclosure.check_column(site.policy, name, values[is_known], rows.people[is_known])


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
    if site.policy is not None:
        split = site.opened = _by_whole_people(site, site.policy, split)
    if not len(split.train):
        raise InputError(
            f"{tables[0].source} has no row left to train on: give it more, or leave it out."
        )
    columns = {name: split.training(Rows.numbers, name) for name in numeric}
    split.sorted.update({name: np.sort(v[~np.isnan(v)]) + 0.0 for name, v in columns.items()})
    levels = {name: Counter(split.training(Rows.labels, name)) for name in categorical}
    if (policy := site.policy) is not None:
        judge_named(site, tables[0], [*numeric, *categorical])
        policy.check_rows([len(np.unique(people := split.people))])
        for name in levels:
            _check_levels(site, policy, name, in_training=True)
        for name, values in columns.items():
            if policy.is_few(len(np.unique(people[is_known := ~np.isnan(values)]))):
                raise policy.too_few(name, "has a value in")
            disclosure.check_column(policy, name, values[is_known], people[is_known])
    sites, gaps = split.sites[split.train], map(np.isnan, columns.values())
    missing = [people_by(sites[is_gap], split.people[is_gap]).values() for is_gap in gaps]
    return {
        "rows": len(split.train),
        "present": Added([len(values) for values in split.sorted.values()]),
        "levels": {name: sorted(counts) for name, counts in levels.items()},
        "few_missing": None if policy is None else [any(map(policy.is_few, m)) for m in missing],
    }


def _by_whole_people(site: Site, policy: SitePolicy, split: Split) -> Split:
    """Return the split with each person in one part, and with no part of only a few people."""
    people = np.concatenate([rows.people for rows in split.tables])
    parts = np.zeros(len(people), int)
    parts[split.validation], parts[split.test] = 1, 2
    parts = pd.Series(parts).groupby([split.sites, people]).transform("first").to_numpy(copy=True)
    for part in (1, 2):
        counts = people_by(split.sites[parts == part], people[parts == part])
        if few := [name for name, count in counts.items() if policy.is_few(count)]:
            log.warning("Fewer than %d people would be held out, so none is.", policy.least_cell)
            parts[(parts == part) & np.isin(split.sites, np.array(few, object))] = 0
    ends = np.cumsum([len(rows) for rows in split.tables])[:-1]
    each = zip(split.tables, np.split(parts == 0, ends), np.split(split.sites, ends), strict=True)
    is_training = np.concatenate([answerable(site, *table) for table in each])
    train, validation, test = map(np.flatnonzero, (is_training, parts == 1, parts == 2))
    return split._replace(train=train, validation=validation, test=test)


def own_examples(site: Site, settings: SiteTables, encoding: Any, classes: Any) -> Dataset:
    """Return this process's rows as a data set, encoded as the sites have agreed."""
    split, (target,) = as_kind(Split, site.opened), settings.names("target")
    examples = Examples.joined(
        [Examples(encoding.encode(t), targets_of(t, target, classes)) for t in split.tables]
    )
    if site.policy is not None:
        site.people, own = split.people, split.sites[split.train]
        for places in pd.Series(own).groupby(own).indices.values():
            part = examples[split.train[places]]
            x, y = part.inputs.double().numpy(), part.targets.double().numpy()
            disclosure.check_examples(
                site.policy, encoding.feature_columns, x, y, split.people[places]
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
