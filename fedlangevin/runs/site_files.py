"""A network's data as one file for each client, which only that client's process reads."""

from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd
import torch

from fedlangevin.config.settings import Record
from fedlangevin.data import arrays
from fedlangevin.data.dataset import Clients, Examples, FederatedDataset
from fedlangevin.data.encoding import Encoding, as_tensor
from fedlangevin.data.files import read_npz
from fedlangevin.data.text import canonical
from fedlangevin.errors import DisagreementError
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.federation.tasks import FACTS, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.runs.census import judged
from fedlangevin.runs.new_inputs import encoding_from_json
from fedlangevin.tables import feature_tasks, features
from fedlangevin.tables.columns import agree_on_columns, opened_tables
from fedlangevin.tables.people import PERSON_NAME, identify
from fedlangevin.tables.rows import Reading, Rows


@dataclass(frozen=True)
class SiteFiles(Record):
    tables: feature_tasks.SiteTables | None = None
    """How to read the clients' tables. If it is None, each client's file is an `.npz`."""
    encoded: dict[str, Any] | None = None
    """The `encoding` and the `classes`, if the files hold what is already encoded."""
    augment: bool = False

    def agree(self, clients: Transport, regression: bool) -> dict[str, Any]:
        """Have the sites agree on how their files are encoded, and return the agreement.

        It has the `encoding`, `classes`, `sizes`, form of the `targets`, and held-out `splits`.
        """
        if self.tables is not None:
            return features.agree_on_features(clients, self.tables, regression)
        is_numbered = not regression and self.encoded is None
        answers = clients.collect(describe_arrays, is_numbered)
        by_client = {name: said for answer in answers for name, said in answer.items()}
        (first, usual), *_ = by_client.items()
        for name, said in by_client.items():
            if said["shapes"] != usual["shapes"]:
                raise DisagreementError(
                    f"Clients {first!r} and {name!r} differ in the shape of their inputs or "
                    f"targets: {usual['shapes']} and {said['shapes']}. Save the same features."
                )
        labels = 1 + max(said["largest_label"] for said in by_client.values())
        has_test = [said["has_test"] for said in by_client.values()]
        return {
            "encoding": usual["encoding"],
            "classes": list(map(str, range(labels))) if is_numbered else None,
            "sizes": [said["size"] for said in by_client.values()],
            "targets": [usual["shapes"][1], usual["has_floats"] if self.encoded else regression],
            "splits": ["test"] if any(has_test) else [],
            "notes": [],
        } | (self.encoded or {})

    def describe(self, clients: Transport, regression: bool) -> tuple[str, int]:
        if self.tables is None:
            agreed = self.agree(clients, regression)
            (size,), data = (
                agreed["sizes"],
                self.divided(clients.site, agreed | {"sizes": agreed["sizes"] * 2}),
            )
            judged(clients.site, data, takes_tokens=data.encoding.dtype == "int64")
            return f"{size} examples of shape {list(agreed['encoding']['shape'])}.", size
        names = self.tables.names
        clients.collect(feature_tasks.open_features, self.tables)
        skipped = names("target") + names("client_column") + names("ignore")
        survey = agree_on_columns(clients, self.tables.reading, None, names("categorical"), skipped)
        columns = ", ".join(f"{name} ({survey.kind_of(name)})" for name in survey.columns)
        rows = len(opened_tables(clients.site)[0].positions)
        clients.collect(feature_tasks.count_targets, names("target")[0], not regression)
        feature_tasks.judge_columns(clients.site, self.tables, survey)
        return f"{rows} rows have a target. The other columns: {columns}.", rows

    def divided(self, site: Site, agreed: dict[str, Any]) -> FederatedDataset:
        """Return this site's clients' data, encoded as agreed.

        A deployed server has no clients, and gets a blank example on which to try the model.
        """
        encoding, classes = encoding_from_json(agreed["encoding"]), agreed["classes"]
        shape, has_floats = agreed["targets"]
        blank = Examples(
            encoding.blank(), torch.ones(1, *shape).to(torch.float if has_floats else torch.long)
        )
        held_out = dict.fromkeys(agreed["splits"], blank[:0])
        if site.opened is None:
            clients = Clients(blank, tuple(agreed["sizes"]), range(0))
        elif self.tables is not None:
            own = feature_tasks.own_examples(site, self.tables, encoding, classes)
            clients = Clients.of([own.train], agreed["sizes"], site.share)
            held_out = {name: getattr(own, name) for name in held_out}
        else:
            parts = [
                self._read(a, "", file, encoding, classes) for file, a in _archives(site).items()
            ]
            clients = Clients.of(parts, agreed["sizes"], site.share)
            if site.policy is not None:
                site.people = np.concatenate(
                    [_people(site.policy, a) for a in _archives(site).values()]
                )
            names_of = {file: name for name, file in site.files.items()}
            if each := [
                self._read(a, "_test", f"{f} (test set)", encoding, classes).owned_by(names_of[f])
                for f, a in _archives(site).items()
                if _has_test(a)
            ]:
                held_out = dict.fromkeys(held_out, Examples.joined(each))
        names = None if self.tables is None else list(map(canonical, site.files))
        data = FederatedDataset(
            clients, held_out, encoding, classes, names or list(map(str, site.files)), names
        )
        return data.augmented() if self.augment else data

    def of_server(self, files: dict[str, Any], data: FederatedDataset) -> dict[str, Examples]:
        """Read the server's own held-out files, with the clients' encoding."""
        found = {}
        for name, file in files.items():
            found[name] = self._read(named := read_npz(file), "", file, data.encoding, data.classes)
            if self.encoded is None:
                arrays.warn_of_unread(named, ("x", "y"), file, "x and y")
        return found

    def _read(
        self, named: Any, suffix: str, file: Any, encoding: Encoding, classes: Any
    ) -> Examples:
        if self.encoded is None:
            return arrays.labelled(*arrays.pair(named, suffix, file), encoding, classes, file)
        inputs = as_tensor(named["x"]).to(encoding.blank().dtype)
        return Examples(inputs, as_tensor(named["y"]), None, named.get("owners"))


class _ReadsSiteFiles(Protocol):
    """A target whose sites each read their own file."""

    data: SiteFiles


def _archives(site: Site) -> dict[Any, dict[str, np.ndarray]]:
    """Return the arrays that `describe_arrays` read, by file."""
    return as_kind(dict, site.opened)


def _people(policy: SitePolicy, named: dict[str, np.ndarray]) -> np.ndarray:
    """Return whose each example is, by the array that the policy names or that seems to say so."""
    beside = {name: values for name, values in named.items() if values.shape == (len(named["x"]),)}
    rows = Rows(
        pd.DataFrame(beside, range(len(named["x"]))).drop(columns=["x", "y"], errors="ignore"),
        "The file",
        (),
        Reading(),
    )
    identify(rows, policy, (), ())
    return rows.people


def _has_test(named: dict[str, Any]) -> bool:
    return "x_test" in named and "y_test" in named


@task(
    FACTS,
    "Its count of examples, their shape, and its largest label",
    when="Once",
    is_counted=False,
    when_private=True,
)
def describe_arrays(site: Site, is_numbered: bool) -> dict[str, dict[str, Any]]:
    names, site.opened, answer = list(site.files), {}, {}
    is_encoded = cast(_ReadsSiteFiles, site.target).data.encoded is not None
    for name in (names[index] for index in site.share.of(len(names))):
        file = site.files[name]
        named = _archives(site)[file] = read_npz(file)
        x, y = arrays.pair(named, "", file)
        if not is_encoded:
            read = ["x", "y"] + ["x_test", "y_test"] * _has_test(named)
            read += [
                n
                for n in named
                if site.policy and (n == site.policy.person or PERSON_NAME.fullmatch(n))
            ]
            arrays.warn_of_unread(named, read, file, "x and y, and x_test with y_test")
        encoding = arrays.encoding_of(x)
        if site.policy is not None:
            site.policy.check_rows([len(np.unique(_people(site.policy, named)))])
        answer[name] = {
            "size": len(x),
            "encoding": encoding.to_json(),
            "shapes": [
                list(encoding.shape),
                list((named["y"] if is_encoded else y).shape[1:]),
            ],
            "has_floats": y.dtype.kind == "f",
            "largest_label": int(arrays.whole_labels(y, file).max(initial=0)) if is_numbered else 0,
            "has_test": _has_test(named) and not site.is_private,
        }
    return answer
