"""The run folder: its files' names, its format version and its lock."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from fedlangevin.errors import InputError
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.draws import Draws
from fedlangevin.runs.storage.files import Lock

FORMAT = 1
RECORD = "run.json"
_LIBRARIES = ("fedlangevin", "torch", "torchvision", "numpy", "pytorchcv", "hydra-core")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.record_file = self.path / RECORD
        self.config_file = self.path / "config.yaml"
        self.metrics_file = self.path / "metrics.json"
        self.history_file = self.path / "history.json"
        self.predictions_file = self.path / "predictions.npy"
        self.start_file = self.path / "warm_start.safetensors"
        self.ensemble_file = self.path / "ensemble.safetensors"
        self.sites_file = self.path / "sites.safetensors"
        self.summaries_file = self.path / "summaries.safetensors"
        self.checkpoint_file = self.path / "checkpoint.safetensors"
        self.draws = Draws(self.path / "draws")

    @property
    def progress_file(self) -> Path:
        return self.path / ".rounds"

    def storage_of(self, rank: int) -> Path:
        """Return the folder in which a site deployed on this machine keeps its checkpoints."""
        return self.path / "site_states" / f"{rank:03d}"

    def site_states(self, key: str) -> list[Path]:
        return sorted(self.path.glob(f"site_states/*/*/{int(key, 16):016x}.safetensors"))

    def holds_run(self) -> bool:
        return self.record_file.exists()

    @contextmanager
    def claimed(self, resume: bool) -> Iterator[dict[str, Any] | None]:
        """Lock the folder, and give the record of the run to `resume` in it, if there is one."""
        self.path.mkdir(parents=True, exist_ok=True)
        if not (lock := Lock(self.path / ".lock")).acquire():
            raise InputError(
                f"Another job is writing to {self.path}. Wait for it, or choose another folder."
            )
        try:
            if resume and self.holds_run():
                yield self.record()
            else:
                self._refuse_to_overwrite()
                yield None
        finally:
            if not self.holds_run():  # A refused job leaves its folder empty.
                lock.path.unlink(missing_ok=True)
            lock.release()

    def _refuse_to_overwrite(self) -> None:
        if self.holds_run():
            raise InputError(
                f"{self.path} already holds a run, which is never overwritten. "
                "Resume it, or choose another folder."
            )
        written = (
            self.metrics_file,
            self.predictions_file,
            self.history_file,
            self.checkpoint_file,
        )
        for path in (*written, self.config_file, self.draws.folder):
            if path.exists():
                raise InputError(f"A run would overwrite {path}: choose another folder.")

    def create(self, config: dict[str, Any], record: dict[str, Any]) -> None:
        """Write the run's record.

        It holds the config too, so that one atomic write makes the folder a run.
        """
        versions = {"python": platform.python_version()} | {n: _version(n) for n in _LIBRARIES}
        files.write_json(
            self.record_file, {"format": FORMAT, "versions": versions, **record, "config": config}
        )

    def record(self) -> dict[str, Any]:
        if not self.holds_run():
            raise InputError(
                f"{self.path} is not a run folder: it has no {RECORD}. Check the path."
            )
        record = files.read_json(self.record_file)
        if not isinstance(record, dict) or not isinstance(record.get("format"), int):
            raise files.DamagedFileError(self.record_file, ValueError("it names no format"))
        if record["format"] > FORMAT:
            raise InputError(
                f"{self.path} has format {record['format']}, and this fedlangevin reads up to "
                f"format {FORMAT}. Upgrade fedlangevin to open it."
            )
        return record

    def update(self, **changes: Any) -> None:
        files.write_json(self.record_file, self.record() | changes)
        if "config" in changes:
            readable = yaml.safe_dump(changes["config"], sort_keys=False, allow_unicode=True)
            files.write_atomically(self.config_file, readable.encode())

    def metrics(self) -> dict[str, Any]:
        """Return the metrics, or nothing if there are none yet or they are lost.

        A lost or damaged file is written again from the copy in the run's record.
        """
        with suppress(files.DamagedFileError):
            if isinstance(metrics := files.read_json(self.metrics_file), dict):
                return metrics
        if metrics := self.holds_run() and self.record().get("metrics"):
            with suppress(OSError):  # The folder may be read-only.
                files.write_json(self.metrics_file, metrics)
        return metrics or {}

    def history(self) -> list[dict[str, float]]:
        return files.read_json(self.history_file) if self.history_file.exists() else []


def _version(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None
