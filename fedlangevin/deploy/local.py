"""`transport=deployed`: a run on a local federation that is started and stopped with it."""

import json
import logging
import sys
import tempfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedlangevin.deploy import jobs
from fedlangevin.deploy.federation import SERVER, Federation
from fedlangevin.deploy.kits import JobFolder, Kit
from fedlangevin.deploy.supervision import Supervisor, require_flare
from fedlangevin.errors import FedLangevinError, InputError, LostPeerError
from fedlangevin.runs.loop import RunCallbacks, stop_requests
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.storage.folder import RunFolder

log = logging.getLogger(__name__)

_MOST_SITES, _MOST_RESTARTS, _SECONDS_TO_START = 32, 5, 120


def site_names(names: Sequence[Any]) -> dict[str, str]:
    """Map `site-1`, `site-2`, … to the sites' own names, since FLARE takes only plain names."""
    if not 2 <= len(names) <= _MOST_SITES:
        raise InputError(
            f"transport=deployed takes one file for each of 2 to {_MOST_SITES} sites, each of "
            f"which becomes two processes here. This run has {len(names)}."
        )
    return {f"site-{index + 1}": str(name) for index, name in enumerate(names)}


def run_locally(spec: RunSpec, folder: RunFolder) -> None:
    """Run the job here, with one site for each of the target's files. `folder` must be unlocked."""
    require_flare()
    content, trusted = jobs.to_bytes(replace(spec, origin={})), jobs.imports_of(spec)
    files, own_files = spec.target.files.values(), getattr(spec.target, "server_files", {})
    log.info("Starting a FLARE server and %d sites on this machine.", len(files))
    with (
        stop_requests(RunCallbacks()) as stop,
        tempfile.TemporaryDirectory(prefix="fedlangevin-") as scratch,
        closing(Federation(Path(scratch), list(spec.sites))) as federation,
    ):
        own: dict[str, Any] = {name: str(Path(file).absolute()) for name, file in own_files.items()}
        kits = {
            SERVER: Kit(
                federation.path(SERVER),
                None,
                trusted,
                **own,
                folder=str(folder.path.absolute()),
                origin=spec.origin,
            )
        }
        for rank, (site, file) in enumerate(zip(spec.sites, files, strict=True)):
            data, storage = Path(file).expanduser().absolute(), folder.storage_of(rank).absolute()
            kits[site] = Kit(
                federation.path(site), str(data), trusted, storage=str(storage), is_local=True
            )
        for participant, kit in kits.items():
            kit.join()
            federation.start(participant)
        job = JobFolder(Path(scratch, "job"))
        job.write("local", content, spec.sites, spec.timeout, spec.quorum)
        keeper = _Keeper(federation, kits, stop)
        try:
            Supervisor(job, federation.admin_kit, keeper.tend).run(first_wait=_SECONDS_TO_START)
        except FedLangevinError as error:
            federation.close()
            if folder.holds_run() and folder.record()["status"] == "running":
                folder.update(status="interrupted")
            # Here the user is each site's administrator too.
            for site, name in spec.sites.items():
                if kits[site].failure_file.exists():
                    raise InputError(
                        f"Site {name!r}: {kits[site].failure_file.read_text(encoding='utf-8')}"
                    ) from error
            raise
        finally:
            keeper.relay()
            _keep_logs(kits, spec.sites, folder)


class _Keeper:
    """Restarts stopped participants, as a kit's own script would, and relays their logs."""

    def __init__(self, federation: Federation, kits: dict[str, Kit], stop: RunCallbacks) -> None:
        self._federation, self._kits, self._stop = federation, kits, stop
        self._read, self._restarts = dict.fromkeys(kits, 0), 0
        self._said: set[str] = set()

    def tend(self) -> bool:
        """Relay the logs and restart stopped participants. Return whether any had stopped."""
        self._stop.raise_if_signalled("after its last checkpoint")
        self.relay()
        for participant in (stopped := self._federation.stopped()):
            self._restarts += 1
            if self._restarts > _MOST_RESTARTS:
                last = (
                    (self._federation.path(participant) / "console.log")
                    .read_text(errors="replace")
                    .strip()
                    .splitlines()[-1:]
                )
                raise LostPeerError(
                    f"FLARE's process for {participant} keeps stopping: {''.join(last)[:300]}"
                )
            self._federation.kill(participant)
            self._federation.start(participant)
        return bool(stopped)

    def relay(self) -> None:
        """Show the server's new log lines, and each new warning of any participant once."""
        for participant, kit in self._kits.items():
            if not kit.log_file.exists():
                continue
            with kit.log_file.open("rb") as file:
                file.seek(self._read[participant])
                new = file.read()
            whole = new[: max(new.rfind(b"\n"), new.rfind(b"\r")) + 1]
            self._read[participant] += len(whole)
            for line in whole.decode(errors="replace").splitlines():
                level, _, text = line.partition(" ")
                if level == "WARNING" and text not in self._said:
                    log.warning("%s", text)
                    self._said.add(text)
                elif participant == SERVER and level == "INFO":
                    log.info("%s", text)
                elif participant == SERVER and level != "WARNING" and line.strip():
                    print(line, file=sys.stderr)


def _keep_logs(kits: dict[str, Kit], sites: dict[str, str], folder: RunFolder) -> None:
    """Copy the audit logs to the run folder, without contents, which may hold small counts."""
    for site, name in sites.items() if folder.holds_run() else ():
        if kits[site].sent_file.exists():
            lines = kits[site].sent_file.read_text(encoding="utf-8").split("\n")[:-1]
            with (folder.path / "sent.jsonl").open("a", encoding="utf-8") as file:
                for entry in map(json.loads, lines):
                    del entry["sent"], entry["warnings"]
                    file.write(json.dumps({"site": name, **entry}) + "\n")
