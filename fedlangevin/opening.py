"""Opening run folders: one as a `Run`, or all under a folder as the data that a report takes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn

from fedlangevin.config.advice import naming_arguments
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods import LikelihoodLike
from fedlangevin.report.costs import with_costs, with_totals
from fedlangevin.report.groups import RunSummary
from fedlangevin.runs.reading.reader import RunReader
from fedlangevin.runs.reading.run import Run
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RECORD, RunFolder


def load_run(
    path: str | Path,
    *,
    model: nn.Module | Callable[[], nn.Module] | None = None,
    likelihood: LikelihoodLike | None = None,
    trust: bool = False,
    burn_in: int = 0,
    device: str = "auto",
) -> "Run":
    """Open a run folder. Nothing in it is executed.

    Args:
        path: The folder.
        model: To predict with a model of your own: the module or the function that `sample` took.
            One that computes something else from the same weights is refused.
        likelihood: A function or a likelihood of your own, if the run had one.
        trust: Import the model that the run's config names, in place of `model`.
        burn_in: Draws up to this iteration are left out.
        device: Where predictions are computed; `"auto"` prefers CUDA.

    Returns:
        A `Run`; for a formula, a `Regression`.

    Example:
        run = load_run("outputs/first", model=model)
        run.predict(inputs)
    """
    reader = reader_of(
        RunFolder(path),
        model=model,
        likelihood=likelihood,
        trust=trust,
        burn_in=burn_in,
        device=device,
    )
    if model is not None and reader.stored.folder.start_file.exists():
        with naming_arguments():
            # Another model is refused now, and not at the first prediction.
            _ = reader.stored.network
    return reader.result()


def reader_of(folder: RunFolder, **options: Any) -> RunReader:
    """Return the reader for this folder's kind of target. The options are those of `load_run`."""
    kind = RunReader
    if "design" in folder.record():
        from fedlangevin.regression.reader import RegressionReader

        kind = RegressionReader
    return kind(kind.stored_form(folder, **options))


_FROM_EVALUATION = ("aurc", "auroc_", "fpr95_", "rotated_", "noisy_", "shifted_", "corrupted_")


def summaries(root: Path) -> list[RunSummary]:
    """Return a summary of every run under `root`, in which a damaged one is `unreadable`."""
    paths = sorted(record.parent for record in root.rglob(RECORD))
    if not paths:
        raise InputError(f"There is no run in {root}. Give a run's folder, or one that holds runs.")
    found = []
    for path in paths:
        name = path.relative_to(root).as_posix() if path != root else root.absolute().name
        try:
            found.append(_summary(name, RunFolder(path)))
        except InputError as error:
            record = {"status": "unreadable", "message": str(error), "config": {"seed": None}}
            found.append(RunSummary(name, record, {}, []))
    return found


def _risks(path: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(path, usecols=["coverage", "risk"], dtype=float)
    except ValueError as error:
        raise InputError(f"{path} is damaged: run fedlangevin-evaluate again.") from error


def _summary(name: str, folder: RunFolder) -> RunSummary:
    record = folder.record()
    if record["status"] != "finished":
        return RunSummary(name, record, {}, folder.history())
    metrics, entropy = folder.metrics() or files.read_json(folder.metrics_file), None
    if (evaluation := folder.path / "evaluation" / "entropy.json").exists():
        entropy, later = (
            files.read_json(evaluation),
            files.read_json(evaluation.with_name("metrics.json")),
        )
        metrics |= {
            key: value
            for key, value in later.items()
            if any(part in key for part in _FROM_EVALUATION) and key not in metrics
        }
    frames = reader_of(folder, device="cpu").tables()
    if (risks := evaluation.with_name("risk_coverage.csv")).exists():
        frames |= {"risk_coverage": _risks(risks)}
    tables = {name: frame.to_dict("records") for name, frame in frames.items()}
    history = with_costs(folder.history(), metrics)
    return RunSummary(name, record, with_totals(metrics), history, entropy, tables)
