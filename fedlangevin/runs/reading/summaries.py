"""Every run under a folder, as the plain data that a report takes."""

from pathlib import Path

from fedlangevin.errors import InputError
from fedlangevin.models.specification import LINEAR
from fedlangevin.report.groups import RunSummary
from fedlangevin.runs.reading.run import load_run
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RECORD, RunFolder

_FROM_EVALUATION = ("auroc_", "rotated_", "noisy_")


def summaries(root: Path) -> list[RunSummary]:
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


def _summary(name: str, folder: RunFolder) -> RunSummary:
    record = folder.record()
    if record["status"] != "finished":
        return RunSummary(name, record, {}, folder.history())
    metrics, entropy, coefficients = files.read_json(folder.metrics_file), None, None
    if (evaluation := folder.path / "evaluation" / "entropy.json").exists():
        entropy, later = (
            files.read_json(evaluation),
            files.read_json(evaluation.with_name("metrics.json")),
        )
        metrics |= {
            key: value
            for key, value in later.items()
            if any(part in key for part in _FROM_EVALUATION)
        }
    if record["config"]["model"].get("_target_") in LINEAR:
        coefficients = load_run(folder.path, device="cpu").coefficients().to_dict("records")
    return RunSummary(name, record, metrics, folder.history(), entropy, coefficients)
