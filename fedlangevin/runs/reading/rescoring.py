"""New answers from stored draws, without sampling."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.data.shifts import Shifts, corruptions
from fedlangevin.data.streamed import in_memory
from fedlangevin.errors import InputError
from fedlangevin.metrics import auroc, fpr95, risks_of, scores_under_shares
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.chunked_average import ChunkedAverage
from fedlangevin.records import prefixed
from fedlangevin.report.tables import write_csv
from fedlangevin.runs.evaluation.large_sets import can_store
from fedlangevin.runs.evaluation.predictions import scores_against
from fedlangevin.runs.evaluation.reference import read_reference
from fedlangevin.runs.reading import shift_scores
from fedlangevin.runs.reading.stored import StoredPosterior
from fedlangevin.runs.storage import files

log = logging.getLogger(__name__)

_MEASURES = ("entropy", "mutual_information")
_HISTOGRAM_BINS = 30


def rescore(
    stored: StoredPosterior,
    test: Examples,
    reference: Path | None,
    unfamiliar: Tensor | None,
    output: Path,
    shift: bool = False,
    corrupted: Path | None = None,
) -> dict[str, Any]:
    """Score the stored draws on `test`, write the results into `output`, and return the scores."""
    classes = stored.record["classes"]
    if classes is None and (reference is not None or unfamiliar is not None):
        raise InputError("A reference and an unfamiliar set are for classifiers: leave them out.")
    compared = None if reference is None else read_reference(reference, test, len(classes))
    tables, shifts = {}, None
    if shift:
        test = Examples(in_memory(test.inputs), test.targets)
        shifts = Shifts(test.inputs, "--shift")
    if corrupted is not None:
        sets_on_disk = corruptions(corrupted, stored.encoding, classes)
        tables["corrupted"] = shift_scores.score_table(stored, sets_on_disk)
    averages, metrics = stored.averages(test.inputs, test.targets), dict[str, Any]()
    for prefix, average in averages.items():
        metrics |= prefixed(prefix, scores_against(average, compared))
    if shifts is not None:
        tables["shifted"] = shift_scores.score_table(stored, shifts.at_each_severity(test))
        metrics |= shift_scores.at_middle_severity(tables["shifted"])
    average = averages[""]
    metrics["draws"] = stored.count // stored.record["config"]["chains"]
    output.mkdir(parents=True, exist_ok=True)
    _write_predictions(average, output / "predictions.npy")
    for name in ("shifted", "corrupted"):
        (output / f"{name}.csv").unlink(missing_ok=True)  # It may be of other draws.
        if name in tables:
            metrics |= shift_scores.means(tables[name], name)
            write_csv(tables[name], output / f"{name}.csv")
    if classes is not None:
        write_csv(_risks(averages), output / "risk_coverage.csv")
        sets = {"test": _measures(average)}
        metrics |= {name: float(sets["test"][name].mean()) for name in _MEASURES}
        for prefix, strange in () if unfamiliar is None else stored.averages(unfamiliar).items():
            pair = [_measures(averages[prefix]) if prefix else sets["test"], _measures(strange)]
            # Scaling acts on the average, so it has no disagreement between members.
            measures = _MEASURES[:1] if prefix.startswith("scaled_") else _MEASURES
            metrics |= prefixed(prefix, _separation(pair[0], pair[1], measures))
            sets.setdefault("unfamiliar", pair[1])
        files.write_json(output / "entropy.json", _histograms(sets, len(classes)))
    if any(stored.record.get("label_counts") or ()):  # Private and masked runs have none.
        labels = test.targets.flatten().long()
        write_csv(_by_client(stored, average.tally().scored(), labels), output / "clients.csv")
    files.write_json(output / "metrics.json", metrics)
    return metrics


def _write_predictions(average: ChunkedAverage, path: Path) -> None:
    path.unlink(missing_ok=True)  # It may be of another set.
    if not can_store(average):
        log.info("The predictions would take more than a gigabyte, so they are not written.")
        return
    with files.writing_rows(path, len(average.inputs)) as write:
        for _, part in average.parts(for_scores=True):
            write(part.prediction().double().numpy())


def _measures(average: ChunkedAverage) -> dict[str, Tensor]:
    """Return each input's measures of uncertainty, without its probabilities."""

    def of_part(part: ModelAverage) -> dict[str, Tensor]:
        found = part.network.likelihood.uncertainty(part.averages())
        return {name: found[name] for name in _MEASURES}

    return average.gathered(of_part)


def predictions_table(parts: dict[str, Tensor], classes: list[str] | None) -> pd.DataFrame:
    """Tabulate the prediction and its uncertainty, with a row for each input."""
    columns: dict[str, Any] = {}
    if classes is not None:
        probabilities = parts.pop("probabilities")
        columns["prediction"] = [classes[p.argmax()] if p.sum() > 0 else "" for p in probabilities]
        columns |= {
            f"p({name})": p.numpy() for name, p in zip(classes, probabilities.T, strict=True)
        }
    for name, values in parts.items():
        outputs = values.reshape(len(values), -1).T
        columns |= {name + f"_{i}" * (len(outputs) > 1): v.numpy() for i, v in enumerate(outputs)}
    return pd.DataFrame(columns)


def _separation(
    familiar: dict[str, Tensor], unfamiliar: dict[str, Tensor], measures: tuple[str, ...]
) -> dict[str, float]:
    """Return each measure's mean on unfamiliar inputs, and how well it detects them."""
    means = {f"unfamiliar_{name}": float(unfamiliar[name].mean()) for name in measures}
    # Rounded, or a single draw's mutual information would be ranked by its rounding errors.
    return means | {
        f"{score.__name__}_{name}": score(
            familiar[name].round(decimals=12), unfamiliar[name].round(decimals=12)
        )
        for score in (auroc, fpr95)
        for name in measures
    }


def _risks(averages: dict[str, ChunkedAverage]) -> pd.DataFrame:
    """Tabulate the risk–coverage curves, with a column for each predictor."""
    risks = {}
    for prefix, average in averages.items():
        terms = average.tally().scored()
        _, curve = risks_of(terms["confidence"], terms["accuracy"], 0 * terms["example"])
        risks[f"{prefix}risk"] = curve.masked_fill(
            terms["accuracy"].isnan().any(), math.nan
        ).numpy()
    count = len(risks["risk"])
    return pd.DataFrame({"coverage": np.arange(1, count + 1) / count} | risks)


def _histograms(sets: dict[str, dict[str, Tensor]], classes: int) -> dict[str, list[float]]:
    edges = torch.linspace(0, math.log(classes) + 1e-9, _HISTOGRAM_BINS + 1, dtype=torch.float64)
    counts = {name: torch.histogram(parts["entropy"], edges).hist for name, parts in sets.items()}
    return {"edges": edges.tolist()} | {name: (c / c.sum()).tolist() for name, c in counts.items()}


def _by_client(stored: StoredPosterior, terms: dict[str, Tensor], labels: Tensor) -> pd.DataFrame:
    """Tabulate the test scores for each client, with the classes reweighted to its own shares."""
    rows = [
        {"client": client, "training_examples": sum(counts)}
        | scores_under_shares(terms, labels, torch.tensor(counts) / sum(counts))
        for client, counts in enumerate(stored.record["label_counts"])
        if counts is not None
    ]
    return pd.DataFrame(rows)
