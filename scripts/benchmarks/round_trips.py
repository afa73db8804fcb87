"""A job's two FLARE classes, which also time the engine's own round trips among a run's rounds."""

import json
import os
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from nvflare.apis.controller_spec import Task
from nvflare.apis.event_type import EventType
from nvflare.apis.shareable import Shareable

from fedlangevin.deploy import flare

_POLLS = 15


class TimedLink(flare.FlareLink):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.seconds: dict[str, list[float]] = defaultdict(list)
        self._last = time.perf_counter()

    def __call__(self, requests: dict[str, bytes]) -> dict[str, bytes]:
        replies = super().__call__(requests)
        # Since the last call, so that the server's own work counts.
        self.seconds["round"].append(time.perf_counter() - self._last)
        if len(replies) == len(requests):
            self._time("direct", lambda: list(self.threads.map(self._empty, requests)))
            if len(self.seconds["polled"]) < _POLLS and len(self.seconds["direct"]) > 20:
                task = Task("empty", Shareable())
                self._time(
                    "polled",
                    lambda: self._controller.broadcast_and_wait(
                        task, self._context, min_responses=len(requests)
                    ),
                )
            Path(os.environ["ROUND_TRIPS"]).write_text(json.dumps(self.seconds))
        self._last = time.perf_counter()
        return replies

    def _empty(self, site: str) -> None:
        with self._engine.new_context() as context:
            reply = self._engine.send_aux_request([site], "empty", Shareable(), 10, context)
        assert reply[site].get_return_code() == "OK"

    def _time(self, name: str, work: Any) -> None:
        began = time.perf_counter()
        work()
        self.seconds[name].append(time.perf_counter() - began)


class Controller(flare.RunController):
    def __init__(self, run: str, period: float) -> None:
        super().__init__(run)
        self._task_check_period = period
        flare.FlareLink = TimedLink  # type: ignore[misc,assignment]


class Executor(flare.SiteExecutor):
    def handle_event(self, event_type: str, fl_ctx: Any) -> None:
        super().handle_event(event_type, fl_ctx)
        if event_type == EventType.START_RUN:
            fl_ctx.get_engine().register_aux_message_handler("empty", lambda **_: Shareable())

    def execute(self, task_name: str, *arguments: Any) -> Shareable:
        return Shareable() if task_name == "empty" else super().execute(task_name, *arguments)
