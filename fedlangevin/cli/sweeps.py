"""What a sweep's jobs share: their folders' names, the runs already made, and the failures.

They share it through files, since a launcher may run each job in another process.
"""

import contextlib
import hashlib
import json
import logging
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from fedlangevin.cli import job_names
from fedlangevin.config.swept import INDEX, read_index

log = logging.getLogger(__name__)

_FAILURES = "failures.log"


class SameRunError(Exception):
    """A job comes to the same run as the one in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder


@dataclass(frozen=True)
class Sweep:
    """One command's sweep. Several commands may have used its folder."""

    folder: Path
    fixed: frozenset[str]
    """The keys of the overrides that all its jobs have in common."""
    swept: dict[str, bool]
    """Says of each key that it varies whether all the values are numbers."""
    optimises: bool
    """Whether the sweeper chooses its jobs by their scores."""
    scratch: Path
    """Holds the jobs' locks and scores until the command ends."""

    @staticmethod
    def of(config: DictConfig) -> "Sweep | None":
        """Return the sweep of a job's config, if it has one."""
        return OmegaConf.get_cache(config).get("sweep")

    def name(self, settings: dict[str, str]) -> str:
        with self._index() as index:
            name = job_names.folder_name(settings, self.fixed, self.folder, index["jobs"])
            index["jobs"][name] = settings
            for key, has_numbers in self.swept.items():
                index["swept"][key] = has_numbers and index["swept"].get(key, True)
        return name

    def claim(self, folder: Path, config: dict[str, Any]) -> None:
        """Note that `folder` holds the run of this config, or raise if another folder does."""
        text = json.dumps(json.loads(json.dumps(config), parse_int=_as_number), sort_keys=True)
        digest, name = hashlib.sha256(text.encode()).hexdigest(), self._relative(folder)
        with self._index() as index:
            first = index["runs"].setdefault(digest, name)
        if first != name:
            raise SameRunError(self.folder / first)

    def once(self, folder: Path, run: Callable[[], float | None]) -> float | None:
        """Return the score of the run in `folder`, and call `run` only if no job has yet.

        While another job is at it, this one waits only if the sweeper needs the score.
        """
        name = self._relative(folder)
        score = self.scratch / hashlib.sha256(name.encode()).hexdigest()
        self.scratch.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(score.with_suffix(".lock")).acquire(-1 if self.optimises else 0)
        except Timeout:
            log.info("Another job is running %s.", name)
            return None
        with held:
            if score.exists():
                log.info("%s has been run, so this job takes its score.", name)
            else:
                score.write_text(json.dumps(run()))
            return json.loads(score.read_text())

    def _relative(self, folder: Path) -> str:
        return os.path.relpath(folder, self.folder)

    @contextlib.contextmanager
    def _index(self) -> Iterator[dict[str, Any]]:
        """Give the sweep's index, and then store its changes."""
        self.folder.mkdir(parents=True, exist_ok=True)
        file = self.folder / INDEX
        with FileLock(self.folder / ".index.lock"):
            index = read_index(self.folder)
            yield index
            (draft := file.with_suffix(".draft")).write_text(json.dumps(index, indent=1))
            draft.replace(file)


def _as_number(digits: str) -> float | int:
    """Read 1 as 1.0, since both give the same run. A large seed keeps all its digits."""
    return float(digits) if float(digits) == int(digits) else int(digits)


def job_folder(overrides: Iterable[str], _root_: DictConfig) -> str:
    """Resolve `${job_folder:OVERRIDES}`."""
    settings, sweep = job_names.settings_of(overrides), Sweep.of(_root_)
    return sweep.name(settings) if sweep else job_names.full_name(settings)


def _has_numbers(override: Override) -> bool:
    if override.is_interval_sweep() or override.is_range_sweep():
        return True
    return override.is_choice_sweep() and all(
        type(value) in (int, float) for value in override.sweep_iterator()
    )


class ShareSweep(Callback):
    """Tells each job of its sweep, through the cache that Hydra copies into every job's config."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        hydra = config.hydra
        given = [f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items()]
        given += OmegaConf.to_container(hydra.overrides.task)  # type: ignore[arg-type]
        parsed = OverridesParser.create().parse_overrides(given)
        overrides = {override.get_key_element().lstrip("+"): override for override in parsed}
        swept = {key: _has_numbers(o) for key, o in overrides.items() if o.is_sweep_override()}
        folder = Path(os.path.abspath(hydra.sweep.dir))  # noqa: PTH100 - As Hydra does.
        self._scratch = folder / f".scores-{secrets.token_hex(4)}"
        OmegaConf.get_cache(config)["sweep"] = Sweep(
            folder,
            fixed=frozenset(overrides.keys() - swept.keys()),
            swept=swept,
            optimises=not hydra.sweeper["_target_"].endswith(".BasicSweeper"),
            scratch=self._scratch,
        )

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)


def note_failure(sweep: Path, job: str, error: Exception) -> None:
    with (sweep / _FAILURES).open("a", encoding="utf-8") as file:
        file.write(f"{job}: {error}\n")


class ReportFailures(Callback):
    """A failed job does not end a sweep; the sweep names the failures at its end."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._file = Path(config.hydra.sweep.dir, _FAILURES)
        self._file.unlink(missing_ok=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if self._file.exists():
            sys.exit(f"These jobs of the sweep failed:\n{self._file.read_text('utf-8').rstrip()}")
