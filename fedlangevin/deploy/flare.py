"""The controller and executor that FLARE loads. They only carry bytes, as direct messages."""

import json
import logging
import secrets
import shutil
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import redirect_stderr, suppress
from pathlib import Path
from typing import Any

from nvflare.apis.controller_spec import Task
from nvflare.apis.event_type import EventType
from nvflare.apis.executor import Executor
from nvflare.apis.fl_constant import ReturnCode
from nvflare.apis.fl_context import FLContext
from nvflare.apis.impl.controller import Controller
from nvflare.apis.shareable import Shareable, make_reply
from nvflare.apis.signal import Signal
from nvflare.widgets.info_collector import InfoCollector

from fedlangevin.deploy import kits
from fedlangevin.deploy.kits import Kit
from fedlangevin.errors import LostPeerError

TOPIC, _KEY = "fedlangevin", "key"
_LEAST_SECONDS, _SLOWEST_BYTES_A_SECOND, _MOST_AT_ONCE = 10, 100_000, 128
_MOST_LOG_LINES, _SECONDS_TO_WAIT = 100, 0.1
_BYTES = (bytes, bytearray, memoryview)


class FlareLink:
    """The server's link to its sites, over FLARE's direct messages.

    A direct message does not prove its sender, and sites can reach each other. So each site fetches
    a key from the server, as a task, and obeys only the messages that carry it.
    """

    def __init__(
        self, controller: Controller, context: FLContext, abort: Signal, has_deadline: bool = False
    ) -> None:
        """If the run `has_deadline`, a call returns with the first replies that come."""
        self._has_deadline, self._under_way = has_deadline, dict[str, Future[object]]()
        self._controller, self._context, self._abort = controller, context, abort
        self._keys: dict[str, str] = {}
        self._engine, self._longest = context.get_engine(), 0
        # FLARE's multicast does not reach a job's process, so each site gets a thread.
        self.threads = ThreadPoolExecutor(_MOST_AT_ONCE)

    def __call__(self, requests: dict[str, bytes]) -> dict[str, bytes]:
        if self._abort.triggered:
            raise LostPeerError("FLARE has aborted the job.")
        for site in requests.keys() - self._keys.keys():
            self._keys[site] = secrets.token_hex(16)
            task = Task(_KEY, Shareable({_KEY: self._keys[site]}))
            self._controller.send(task, self._context, [site])
        self._longest = max(self._longest, *map(len, requests.values()))
        for site in requests.keys() - self._under_way.keys():
            self._under_way[site] = self.threads.submit(self._ask, (site, requests[site]))
        if self._has_deadline:
            wait(self._under_way.values(), _SECONDS_TO_WAIT, FIRST_COMPLETED)
        else:
            wait(self._under_way.values())
        done = [site for site, future in self._under_way.items() if future.done()]
        replies = [(site, self._under_way.pop(site).result()) for site in done]
        return {site: bytes(reply) for site, reply in replies if isinstance(reply, _BYTES)}

    def _ask(self, addressed: tuple[str, bytes]) -> object:
        site, request = addressed
        message, engine = Shareable({TOPIC: request, _KEY: self._keys[site]}), self._engine
        # A checkpoint's reply is a few times the longest order.
        seconds = _LEAST_SECONDS + 4 * self._longest / _SLOWEST_BYTES_A_SECOND
        with engine.new_context() as context:
            replies = engine.send_aux_request([site], TOPIC, message, seconds, context, True)
        if (reply := ((replies or {}).get(site) or {}).get(TOPIC)) is None:
            time.sleep(_SECONDS_TO_WAIT)  # A site that is gone may fail at once, again and again.
        return reply


class RunController(Controller):
    """The FLARE controller that runs the server's side of a job."""

    def __init__(self, run: str, has_deadline: bool = False) -> None:
        super().__init__()
        self._name, self._has_deadline = Path(run).name, has_deadline
        self._log: tuple[Path, int] | None = None

    def handle_event(self, event_type: str, fl_ctx: FLContext) -> None:
        """Add this job's latest log lines to FLARE's statistics when the coordinator asks."""
        super().handle_event(event_type, fl_ctx)
        if event_type == InfoCollector.EVENT_TYPE_GET_STATS and self._log is not None:
            with self._log[0].open("rb") as file:
                file.seek(self._log[1])
                lines = file.read().decode(errors="replace").splitlines()[-_MOST_LOG_LINES:]
            fl_ctx.get_prop(InfoCollector.CTX_KEY_STATS_COLLECTOR).add_info(TOPIC, {"log": lines})

    def start_controller(self, fl_ctx: FLContext) -> None:
        """Do nothing, since `control_flow` does all the work."""

    def stop_controller(self, fl_ctx: FLContext) -> None:
        """Do nothing, since the controller holds nothing to release."""

    def control_flow(self, abort_signal: Signal, fl_ctx: FLContext) -> None:
        workspace, job = fl_ctx.get_workspace(), fl_ctx.get_job_id()
        kit, results = Kit.read(Path(workspace.get_root_dir())), Path(workspace.get_run_dir(job))
        folder = Path(kit.folder) if kit.folder else kit.path / "fedlangevin_runs" / self._name
        assignment = Path(workspace.get_app_dir(job), "config", kits.ASSIGNMENT).read_bytes()
        with kit.log_file.open("a", 1, "utf-8") as console, redirect_stderr(console):
            _log_to(logging.StreamHandler(console))
            self._log = None if kit.folder else (kit.log_file, console.tell())
            from fedlangevin.deploy.server import serve

            try:
                with (link := FlareLink(self, fl_ctx, abort_signal, self._has_deadline)).threads:
                    outcome = serve(assignment, kit, folder, link)
            except Exception as error:  # FLARE would keep the cause from the coordinator.
                logging.getLogger(__name__).exception("The server failed.")
                outcome = {"error": "FedLangevinError", "message": f"The server failed: {error!r}"}
        if not outcome and not kit.folder:
            shutil.copytree(folder, results / kits.RESULT, ignore=shutil.ignore_patterns(".*"))
        (results / kits.OUTCOME).write_text(json.dumps(outcome))


class SiteExecutor(Executor):
    """The FLARE executor that passes the server's requests to a site's `Agent`."""

    def __init__(self) -> None:
        super().__init__()
        self._agent: Any = None
        self._key = secrets.token_hex(16)

    def handle_event(self, event_type: str, fl_ctx: FLContext) -> None:
        if event_type == EventType.START_RUN:
            root = Path(fl_ctx.get_workspace().get_root_dir())
            fl_ctx.get_engine().register_aux_message_handler(TOPIC, self._answer)
            # Importing torch takes long enough for FLARE to give up on a site that waits for it.
            threading.Thread(
                target=self._start, args=(root, _submitter(fl_ctx)), daemon=True
            ).start()

    def execute(
        self, task_name: str, shareable: Shareable, fl_ctx: FLContext, abort_signal: Signal
    ) -> Shareable:
        self._key = shareable[_KEY]
        return Shareable()

    def _start(self, root: Path, submitter: str | None) -> None:
        from fedlangevin.deploy.agent import Agent

        kit = Kit.read(root)
        _log_to(logging.FileHandler(kit.log_file, encoding="utf-8"))
        self._agent = Agent(kit, submitter)

    def _answer(self, topic: str, request: Shareable, fl_ctx: FLContext) -> Shareable:
        if self._agent is None or not secrets.compare_digest(str(request.get(_KEY)), self._key):
            return make_reply(ReturnCode.SERVICE_UNAVAILABLE)
        return Shareable({TOPIC: self._agent.answer(bytes(request[TOPIC]))})


def _submitter(context: FLContext) -> str | None:
    with suppress(OSError, ValueError):
        path = Path(context.get_workspace().get_job_meta_path(context.get_job_id()))
        return json.loads(path.read_bytes()).get("submitter_name")
    return None


def _log_to(handler: logging.Handler) -> None:
    handler.setFormatter(logging.Formatter("%(levelname)s %(message)s"))
    logger = logging.getLogger("fedlangevin")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
