"""Supervising a job. FLARE ends a job that loses a process, so it is submitted again."""

import io
import itertools
import json
import logging
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from fedlangevin import errors
from fedlangevin.deploy import certificates, kits
from fedlangevin.errors import (
    FedLangevinError,
    InputError,
    LostPeerError,
    ResumableError,
    first_line,
)

log = logging.getLogger(__name__)

_PAUSE, _PAUSES_A_ROLL_CALL, _SECONDS_TO_END = 0.5, 20, 5
_MOST_FRUITLESS, _FRUITFUL_SECONDS = 5, 300


def require_flare() -> None:
    try:
        import nvflare  # noqa: F401
    except ImportError as error:
        raise InputError(
            "A deployed run needs NVIDIA FLARE: install fedlangevin with its `deploy` extra."
        ) from error


class Supervisor:
    """Submits a job to FLARE, and submits it again whenever a participant is lost.

    `meanwhile` is called at every pause, and returns whether it has restarted a process.
    """

    def __init__(
        self, job: kits.JobFolder, kit: Path, meanwhile: Callable[[], bool] = lambda: False
    ) -> None:
        require_flare()
        self._job, self._kit, self._meanwhile = job, kit, meanwhile
        self._sites, self._timeout = map(job.supervision().__getitem__, ("sites", "timeout"))
        self._has_quorum = bool(job.supervision().get("quorum"))
        self._jobs_of: dict[str, set[str]] = {}
        """The jobs that each site was running at the last roll call."""
        certificates.check(kit)
        try:
            self._user = json.loads((kit / "startup/fed_admin.json").read_bytes())["admin"][
                "username"
            ]
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{kit} is no FLARE admin's startup kit: name the folder that holds `startup`."
            ) from error
        self._session: Any = None
        self._running: str | None = None
        self._shown: set[str] = set()

    def run(self, destination: Path | None = None, first_wait: float = 0) -> None:
        """Supervise the run to its end, then copy the server's run folder to `destination`."""
        fruitless, patience = 0, max(first_wait, self._timeout)
        try:
            while True:
                self._wait_for_everyone(patience)
                began = time.monotonic()
                if not (outcome := self._attempt(destination)):
                    return
                if outcome["error"] != LostPeerError.__name__:
                    raise getattr(errors, outcome["error"], FedLangevinError)(outcome["message"])
                fruitless = 1 + fruitless * (time.monotonic() - began < _FRUITFUL_SECONDS)
                if fruitless >= _MOST_FRUITLESS:
                    raise LostPeerError(
                        f"{outcome['message']} The job has stopped {fruitless} times in a row."
                    )
                log.warning(
                    "%s The run goes on from its checkpoint when everyone is back.",
                    outcome["message"],
                )
                patience = self._timeout
        finally:
            self._abort(patience=0)
            self._disconnect()

    def _wait_for_everyone(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        while absent := self._absent():
            if time.monotonic() > deadline:
                raise LostPeerError(
                    f"{absent} has been away for {patience:g} s, so the run has stopped."
                )
            self._pause()

    def _absent(self) -> str:
        """Name the server or the sites that do not answer. Return "" if all are present."""
        from nvflare.fuel.flare_api.flare_api import new_secure_session

        try:
            if self._session is None:
                with redirect_stdout(io.StringIO()):
                    self._session = new_secure_session(
                        self._user, str(self._kit), timeout=5, auto_login_max_tries=1
                    )
            statuses = self._session.get_client_job_status() or []
        except Exception as error:  # FLARE has errors of many kinds for a server that is not there.
            self._disconnect()
            is_empty = "no clients" in str(error).lower().replace("_", " ")
            statuses = []
            if not is_empty:
                return f"The server ({first_line(error)})"
        present = {
            status.get("client_name") for status in statuses if status.get("status") != "no_reply"
        }
        self._jobs_of = {
            site: {s.get("job_id") for s in statuses if s.get("client_name") == site}
            for site in present
        }
        absent = [repr(name) for site, name in self._sites.items() if site not in present]
        return "Site " + " and site ".join(absent) if absent else ""

    def _attempt(self, destination: Path | None) -> dict[str, Any]:
        """Submit the job once and wait for it. Return its error as plain data, or {} if none."""
        from nvflare.fuel.flare_api.api_spec import AuthorizationError, InvalidJobDefinition

        try:
            self._abort()
            self._running = job = self._session.submit_job(str(self._job.path.absolute()))
            log.info("The job is submitted, and the sites are starting it.")
            joined = set[str]()
            for pauses in itertools.count(1):
                if (meta := self._session.get_job_meta(job))["status"].startswith("FINISHED"):
                    break
                if self._pause():
                    return _lost("A process has stopped.")
                if destination and pauses % _PAUSES_A_ROLL_CALL == _PAUSES_A_ROLL_CALL // 2:
                    self._show_progress(job)
                if pauses % _PAUSES_A_ROLL_CALL == 0 and (fault := self._roll_call(job, joined)):
                    return _lost(fault)
            self._running = None
            return self._outcome(job, meta, destination)
        except InvalidJobDefinition as error:
            raise InputError(
                f"FLARE refuses the job's folder ({first_line(error)}). Write the job again, under "
                "a name that starts with a letter or a digit."
            ) from error
        except AuthorizationError as error:
            raise ResumableError(
                f"FLARE refuses the job ({first_line(error)}). Check your role."
            ) from error
        except FedLangevinError:
            raise
        except Exception as error:
            self._disconnect()
            return _lost(f"The server does not answer ({first_line(error)}).")

    def _roll_call(self, job: str, joined: set[str]) -> str:
        """Return why the job must be submitted again, or "". `joined` are the sites seen in it."""
        # FLARE itself would wait many minutes for a site that has gone.
        who = self._absent() and self._absent()
        if who and (not self._has_quorum or self._session is None):
            return f"{who} does not answer."
        running = {site for site, jobs in self._jobs_of.items() if job in jobs}
        restarted = (joined & self._jobs_of.keys()) - running
        joined |= running
        # FLARE gives a running job to no site that has restarted. At the job's end, all leave it.
        if self._has_quorum and restarted and running and not who:
            time.sleep(_SECONDS_TO_END)
            if not self._session.get_job_meta(job)["status"].startswith("FINISHED"):
                return f"Site {self._sites[min(restarted)]!r} has restarted."
        return ""

    def _show_progress(self, job: str) -> None:
        """Log the new lines of the server's log. A job that is starting or ending has none."""
        lines: list[str] = []
        with suppress(Exception):
            lines = self._session.show_stats(job, "server")["server"]["fedlangevin"]["log"]
        for line in filter(str.strip, lines):
            level, _, text = line.partition(" ")
            if line not in self._shown:
                self._shown.add(line)
                said = text if level in ("INFO", "WARNING") else line
                log.log(logging.WARNING if level == "WARNING" else logging.INFO, "%s", said)

    def _outcome(self, job: str, meta: dict[str, Any], destination: Path | None) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as scratch:
            results = Path(self._session.download_job_result(job, scratch), "workspace")
            if not (results / kits.OUTCOME).exists():
                faults = [d for d in meta.get("job_deploy_detail", ()) if not d.endswith("OK")]
                return _lost(f"FLARE ended the job as {'; '.join([meta['status'], *faults])}.")
            if destination is not None and (results / kits.RESULT).exists():
                try:
                    shutil.copytree(results / kits.RESULT, destination, dirs_exist_ok=True)
                except OSError as error:
                    raise ResumableError(f"Cannot write {destination}: mend that.") from error
            return json.loads((results / kits.OUTCOME).read_bytes())

    def _abort(self, patience: float = 30) -> None:
        """Abort the running job and wait for it to end, since it holds the run folder's lock."""
        job, self._running, deadline = self._running, None, time.monotonic() + patience
        with suppress(Exception):
            if job is not None:
                self._session.abort_job(job)
            while job is not None and time.monotonic() < deadline:
                if self._session.get_job_meta(job)["status"].startswith("FINISHED"):
                    return
                time.sleep(_PAUSE)

    def _pause(self) -> bool:
        time.sleep(_PAUSE)
        return self._meanwhile()

    def _disconnect(self) -> None:
        session, self._session = self._session, None
        with suppress(Exception):
            session.close()


def _lost(message: str) -> dict[str, Any]:
    return {"error": LostPeerError.__name__, "message": message}
