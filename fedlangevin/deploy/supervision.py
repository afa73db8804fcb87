"""Seeing a job through. FLARE ends one that loses a process, so it is submitted again."""

import io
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
from fedlangevin.deploy import jobs
from fedlangevin.errors import InputError, LostPeerError, ResumableError, first_line

log = logging.getLogger(__name__)

_PAUSE = 0.5
_MOST_FRUITLESS, _FRUITFUL_EXCHANGES = 5, 50


def require_flare() -> None:
    try:
        import nvflare  # noqa: F401
    except ImportError as error:
        raise InputError(
            "A deployed run needs NVIDIA FLARE: install fedlangevin with its `deploy` extra."
        ) from error


class Supervisor:
    """`meanwhile` is called at every pause, and says whether it has restarted a process."""

    def __init__(
        self, job: jobs.JobFolder, kit: Path, meanwhile: Callable[[], bool] = lambda: False
    ) -> None:
        require_flare()
        self._job, self._kit, self._meanwhile = job, kit, meanwhile
        self._sites, self._timeout = map(job.supervision().__getitem__, ("sites", "timeout"))
        try:
            self._user = json.loads((kit / "startup/fed_admin.json").read_bytes())["admin"][
                "username"
            ]
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"{kit} is no FLARE admin's startup kit: name the folder that holds `startup`."
            ) from error
        self._session: Any = None

    def run(self, destination: Path | None = None, first_wait: float = 0) -> None:
        """Until the run is finished. The server's copy of its folder then goes to `destination`."""
        fruitless, patience = 0, max(first_wait, self._timeout)
        try:
            while True:
                self._wait_for_everyone(patience)
                if not (outcome := self._attempt(destination)):
                    return
                if outcome["error"] != LostPeerError.__name__:
                    raise getattr(errors, outcome["error"], errors.FedLangevinError)(
                        outcome["message"]
                    )
                fruitless = 1 + fruitless * (outcome.get("exchanges", 0) < _FRUITFUL_EXCHANGES)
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
        absent = [repr(name) for site, name in self._sites.items() if site not in present]
        return "Site " + " and site ".join(absent) if absent else ""

    def _attempt(self, destination: Path | None) -> dict[str, Any]:
        from nvflare.fuel.flare_api.api_spec import AuthorizationError, InvalidJobDefinition

        lost, job = {"error": LostPeerError.__name__}, None
        try:
            job = self._session.submit_job(str(self._job.path.absolute()))
            while not (meta := self._session.get_job_meta(job))["status"].startswith("FINISHED"):
                if self._pause():
                    return lost | {"message": "A process has stopped."}
            job, finished = None, job
            with tempfile.TemporaryDirectory() as scratch:
                results = Path(self._session.download_job_result(finished, scratch), "workspace")
                if not (results / jobs.OUTCOME).exists():
                    detail = "; ".join(
                        d for d in meta.get("job_deploy_detail", ()) if not d.endswith("OK")
                    )
                    return lost | {
                        "message": f"FLARE ended the job as {meta['status']} {detail}".strip() + "."
                    }
                if destination is not None and (results / jobs.RESULT).exists():
                    shutil.copytree(results / jobs.RESULT, destination, dirs_exist_ok=True)
                return json.loads((results / jobs.OUTCOME).read_bytes())
        except (AuthorizationError, InvalidJobDefinition) as error:
            raise ResumableError(
                f"FLARE refuses the job ({first_line(error)}). Check your role."
            ) from error
        except Exception as error:
            self._disconnect()
            return lost | {"message": f"The server does not answer ({first_line(error)})."}
        finally:
            if job is not None:
                with suppress(Exception):
                    self._session.abort_job(job)

    def _pause(self) -> bool:
        time.sleep(_PAUSE)
        return self._meanwhile()

    def _disconnect(self) -> None:
        session, self._session = self._session, None
        with suppress(Exception):
            session.close()
