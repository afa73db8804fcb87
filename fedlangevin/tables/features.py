"""A table's features for a network, fitted as on the pooled training rows from the sites' sums."""

import logging
from collections import Counter
from typing import Any

from fedlangevin.data.dataset import Dataset
from fedlangevin.errors import DisagreementError, InputError
from fedlangevin.federation.in_process import InProcess
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.federation.sums import total
from fedlangevin.federation.transport import Transport
from fedlangevin.tables import scaling
from fedlangevin.tables.cells import parse
from fedlangevin.tables.columns import agree_on_columns
from fedlangevin.tables.encoding import TableEncoding
from fedlangevin.tables.feature_tasks import (
    MOST_CLASSES,
    SiteTables,
    count_each_label,
    count_targets,
    open_features,
    own_examples,
    refuse_lone_class,
    split_rows,
)
from fedlangevin.tables.identifiers import FEW
from fedlangevin.tables.sources import sources_of

log = logging.getLogger(__name__)


def agree_on_features(clients: Transport, settings: SiteTables, regression: bool) -> dict[str, Any]:
    """Run the rounds in which the sites agree on how to encode their tables as features.

    The result includes the `encoding`, the `classes`, each process's number of training rows as
    `sizes`, and `notes` for the user.
    """
    (target,), labelled = settings.names("target"), settings.names("categorical")
    skipped = settings.names("client_column") + settings.names("ignore")
    declared = dict.fromkeys(labelled, "categorical") | dict.fromkeys(
        settings.names("numeric"), "numeric"
    )
    if named := declared.keys() & settings.names("client_column"):
        raise InputError(
            f"{named.pop()!r} names the clients, so here it is no feature. For an effect of each "
            "site, use experiment=regression with a formula."
        )
    clients.collect(open_features, settings)
    survey = agree_on_columns(clients, settings.reading, None, labelled, skipped)
    survey.require(survey.columns)
    kinds = {
        n: declared.get(n) or survey.kind_of(n) for n in sorted(survey.columns.keys() - {target})
    }
    answers = clients.collect(count_targets, target, not regression)
    counts = [answer["rows"] for answer in answers]
    classes = None if regression else _classes(clients, answers, target)
    numeric, categorical = ([n for n in kinds if kinds[n] == k] for k in ("numeric", "categorical"))
    answers = clients.collect(split_rows, settings, counts, numeric, categorical)
    sizes, levels = [answer["rows"] for answer in answers], {}
    pooled = _counted(clients, [answer["levels"] for answer in answers], in_training=True)
    for name in categorical:
        found = pooled[name]
        if name not in declared and len(found) > max(FEW, sum(counts) / 2):
            kinds[name] = "identifier"
        elif len(found) > 1:
            levels[name] = sorted(sorted(found), key=found.__getitem__, reverse=True)
    fits = scaling.standardisations(clients, numeric, answers) if numeric else {}
    _say_what_is_used(kinds, fits, levels)
    width = sum(1 + int(f["flag"]) for f in fits.values()) + sum(
        len(v) - 1 for v in levels.values()
    )
    identifiers, reading = [n for n in kinds if kinds[n] == "identifier"], survey.reading
    written = (
        reading.decimal,
        reading.encoding,
        reading.missing,
        reading.recodings,
        reading.keeps_case,
    )
    encoding = TableEncoding((width,), "float32", fits, levels, identifiers, *written)
    notes = survey.notes + survey.warnings_about([*fits, *levels], fits)
    splits = [name for name in ("test", "validation") if getattr(settings, f"{name}_fraction")]
    agreed = {"classes": classes, "sizes": sizes, "splits": splits, "notes": notes}
    return agreed | {"encoding": encoding.to_json(), "targets": [[], regression]}


def read_table(
    file: Any, settings: SiteTables, regression: bool = False, policy: SitePolicy | None = None
) -> Dataset:
    """Read tables that are all in this process: one file, or a glob with a file for each site."""
    clients = InProcess()
    clients.site.files, clients.site.policy = sources_of(file), policy
    agreed = agree_on_features(clients, settings, regression)
    for note in agreed["notes"]:
        log.warning("%s", note)
    encoding = TableEncoding.from_json(agreed["encoding"])
    return own_examples(clients.site, settings, encoding, agreed["classes"])


def _say_what_is_used(kinds: dict[str, str], numeric: Any, categorical: Any) -> None:
    for name, kind in kinds.items():
        if kind in ("date", "identifier"):
            log.warning(
                "Column %r is left out: it looks like %s. To use it, name it in data.numeric or "
                "data.categorical.",
                *(name, "a date" if kind == "date" else "an identifier"),
            )
        elif name not in numeric and name not in categorical:
            log.info("Column %r is left out: it is the same in all training rows.", name)
    if not numeric and not categorical:
        raise InputError("The table has no column to predict from: add features.")
    log.info("Numeric columns: %s.", ", ".join(numeric) or "none")
    log.info("Categorical columns: %s.", ", ".join(categorical) or "none")


def _classes(clients: Transport, answers: list[dict[str, Any]], target: str) -> list[str]:
    """Return the target's classes over all sites. Refuse a target with one value or too many."""
    counts = _counted(clients, [{target: a["labels"]} for a in answers], in_training=False)[target]
    most = min(MOST_CLASSES, max(FEW, sum(answer["rows"] for answer in answers) // 4))
    if not 2 <= len(counts) <= most or not all(answer["labels"] for answer in answers):
        raise DisagreementError(
            f"Column {target!r} has {'one value' if len(counts) == 1 else 'too many values'}, "
            "which cannot be classes. Choose another data.target; for regression, add "
            "likelihood=gaussian likelihood.noise_std=learned model=linear."
        )
    if len(counts) > 2 and min(counts.values()) == 1 and not clients.site.is_masked:
        clients.collect(refuse_lone_class, target, counts.most_common()[-1][0])
    return sorted(counts, key=lambda label: (parse(label, "point") or 0, label))


def _counted(
    clients: Transport, labels: list[dict[str, list[str]]], in_training: bool
) -> dict[str, Counter[str]]:
    """Return, by column, the count over all sites of each label that any site has named."""
    every = {name: sorted({label for own in labels for label in own[name]}) for name in labels[0]}
    answers = clients.collect(count_each_label, every, in_training)
    sums = {name: total(answer[name] for answer in answers).round().astype(int) for name in every}
    return {n: Counter(dict(zip(every[n], sums[n].tolist(), strict=True))) for n in every}
