"""Which rows of a table are one person's, since a policy's limits count people and not rows."""

import logging
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from fedlangevin.data.text import canonical
from fedlangevin.federation.policy import PolicyError, SitePolicy
from fedlangevin.federation.tasks import Site
from fedlangevin.tables.identifiers import FEW
from fedlangevin.tables.rows import Rows
from fedlangevin.tables.sources import site_labels

log = logging.getLogger(__name__)

PERSON_NAME = re.compile(
    r"(.*[\W_])?(patient|subject|subj|person|participant|pat|pt|nhs|record)[\W_]?"
    r"(id|no|nr|number|code|key|name)|patient|subject|person|participant|"
    r"id|pid|mrn|usubjid|ssn|e?-?mail|(full|sur|last)?[\W_]?name"
)


def identify(rows: Rows, policy: SitePolicy, groups: Sequence[str], sites: Collection[str]) -> None:
    """Note in `rows` whose each row is.

    Unless the policy says, it is by the coarsest of the formula's `groups` and of the columns that
    seem to name people. `sites` are columns that the data's holder has said name sites.
    """
    named = [name for name in rows.frame.columns if PERSON_NAME.fullmatch(name)]
    columns = [*named, *groups]
    if policy.person == "none":
        named = columns = []
    elif policy.person != "auto":
        named = columns = [canonical(policy.person)]
        if named[0] not in rows.frame.columns:
            raise PolicyError("person", f"the table has no column {policy.person!r}. Correct that.")
    else:
        listed = {*sites, *map(canonical, map(str, policy.columns or ()))}
        columns += [
            name
            for name in rows.frame.columns
            if name not in listed and _repeats_people(rows, name)
        ]
    labels = {
        name: _labels(rows, name) for name in columns if list(rows.frame.columns).count(name) == 1
    }
    rows.person_columns = frozenset(labels)
    if labels:
        rows.people = pd.util.hash_array(min(labels.values(), key=lambda own: len(set(own))))
    # A row's key must not depend on the job, and should outlast a sorting of the table.
    if own := [labels[name] for name in named if name in labels]:
        visits = pd.Series(own[0]).groupby(own[0]).cumcount().to_numpy(np.uint64)
        rows.keys = pd.util.hash_array(own[0]) + visits


def _labels(rows: Rows, name: str) -> np.ndarray:
    return np.asarray(site_labels(rows, name), object)


def _repeats_people(rows: Rows, name: str) -> bool:
    """Whether a column of text has many labels, each of which fixes a number, as a name an age."""
    column = rows.frame[name]
    if (
        column.ndim > 1
        or rows.holds_numbers(name)
        or not FEW < (count := column.nunique()) <= len(rows) / 2
    ):
        return False
    if pd.to_numeric(column, errors="coerce").notna().mean() > 1 / 2:
        return False
    others = rows.frame.drop(columns=name)
    numbers = others.loc[:, others.nunique().between(count / 2, count).to_numpy()]
    numbers = numbers.apply(pd.to_numeric, errors="coerce").dropna(axis=1, how="all")
    return bool(numbers.shape[1] and (numbers.groupby(column).nunique().max() == 1).any())


def people_by(labels: np.ndarray, people: np.ndarray) -> dict[object, int]:
    """Return how many different people have each label."""
    pairs = pd.DataFrame({"label": labels, "person": people}).drop_duplicates()
    return pairs["label"].value_counts(sort=False, dropna=False).to_dict()


def answerable(site: Site, rows: Rows, wanted: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return the mask `wanted`, less a few people if its sums would differ from others' in few.

    `sites` has each row's site, of which a table may hold several.
    """
    if site.policy is None or site.policy.least_cell == 1:
        return wanted
    kept = np.zeros(len(rows), bool)
    for places in pd.Series(sites).groupby(sites).indices.values():
        own = rows.keys[places], rows.people[places], wanted[places]
        kept[places] = site.answered.settle(*own, site.policy.least_cell)
    if (kept != wanted).any():
        log.warning(
            "A few more people are left out, so that the rows in use differ from the whole table, "
            "and from earlier jobs' rows, in nobody or in at least %d people.",
            site.policy.least_cell,
        )
    return kept
