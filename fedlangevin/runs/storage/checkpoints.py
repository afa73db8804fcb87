"""Saved states, kept by rank 0 and handed to the other ranks when they are read."""

import logging
from pathlib import Path
from typing import Any

from fedlangevin.federation import World
from fedlangevin.runs.storage import files

log = logging.getLogger(__name__)


class Checkpoint:
    """The newest state, and the one before it in case the newest is damaged."""

    def __init__(self, path: Path, world: World) -> None:
        self._newest, self._previous = path, path.with_suffix(".previous.safetensors")
        self._world = world

    def save(self, tensors: files.Tensors, numbers: Any) -> None:
        if self._world.is_server:
            if self._newest.exists():
                self._newest.replace(self._previous)
            files.write_atomically(self._newest, files.pack(tensors, numbers))

    def load(self) -> tuple[files.Tensors, Any] | None:
        saved = self._read() if self._world.is_server else None
        if self._world.size == 1:
            return saved
        content = self._world.from_server(b"" if saved is None else files.pack(*saved))
        return files.unpack(content) if content else None

    def forget_previous(self) -> None:
        if self._world.is_server:
            self._previous.unlink(missing_ok=True)

    def _read(self) -> tuple[files.Tensors, Any] | None:
        for path in (self._newest, self._previous):
            if path.exists():
                try:
                    return files.read_tensors(path, "That part of the run is computed again.")
                except files.DamagedFileError as error:
                    log.warning("%s", error)
                    path.replace(path.with_suffix(".damaged"))
        return None
