"""Saved states."""

import logging
from pathlib import Path
from typing import Any

from fedlangevin.records import Tensors
from fedlangevin.runs.storage import files

log = logging.getLogger(__name__)


class Checkpoint:
    """The newest state, and the one before it in case the newest is damaged."""

    def __init__(self, path: Path) -> None:
        self._newest, self._previous = path, path.with_suffix(".previous.safetensors")

    def save(self, tensors: Tensors, numbers: Any) -> None:
        if self._newest.exists():
            self._newest.replace(self._previous)
        files.write_tensors(self._newest, tensors, numbers)

    def load(self) -> tuple[Tensors, Any] | None:
        for path in (self._newest, self._previous):
            if path.exists():
                try:
                    return files.read_tensors(path, "That part of the run is computed again.")
                except files.DamagedFileError as error:
                    log.warning("%s", error)
                    path.replace(path.with_suffix(".damaged"))
        return None

    def forget(self) -> None:
        self._newest.unlink(missing_ok=True)
        self.forget_previous()

    def forget_previous(self) -> None:
        self._previous.unlink(missing_ok=True)
