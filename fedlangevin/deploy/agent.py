"""A deployed site: it reads its own file, obeys the listed orders, and logs its replies."""

import datetime
import hashlib
import json
import logging
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import torch
from torch import Tensor

from fedlangevin.data.dataset import Share, digest
from fedlangevin.data.trees import mapped
from fedlangevin.deploy.assignment import Assignment
from fedlangevin.deploy.kits import Kit
from fedlangevin.deploy.recipes import Place
from fedlangevin.devices import choose_device, repeatable
from fedlangevin.errors import DisagreementError, FedLangevinError
from fedlangevin.randomness import derive
from fedlangevin.runs import job  # noqa: F401  (It defines the orders.)
from fedlangevin.transports import wire
from fedlangevin.transports.disclosure import is_allowed
from fedlangevin.transports.messages import Message, values_of
from fedlangevin.transports.site import Site

log = logging.getLogger(__name__)

_SECONDS_TO_ANSWER = 2.0
"""After so long, the server hears that the work goes on."""


class Agent:
    def __init__(self, kit: Kit) -> None:
        self._kit, self._device = kit, torch.device("cpu")
        self._worker, self._lock = ThreadPoolExecutor(1), threading.Lock()
        self._round, self._reply = 0, Future[bytes]()
        self._enrolling: _Conversation | None = None
        self._site: Site | None = None
        self._is_private = False

    def answer(self, content: bytes) -> bytes:
        request = wire.decode(content, self._device)
        with self._lock:
            if request["round"] > self._round and "order" in request:
                self._round = request["round"]
                self._reply = self._worker.submit(self._logged_reply, request)
            reply = self._reply if request["round"] == self._round else None
        if reply is not None and wait([reply], _SECONDS_TO_ANSWER).done:
            return reply.result()
        return wire.encode({"round": request["round"], "is_working": reply is not None})

    def _logged_reply(self, request: dict[str, Any]) -> bytes:
        reply: dict[str, Any] = {"round": request["round"]}
        try:
            for order in request["told"]:
                self._carry_out(*wire.decode(_as_bytes(order), self._device))
            reply["answer"] = self._carry_out(*request["order"])
        except DisagreementError as error:
            reply["failure"] = str(error)
        except Exception as error:
            # The message may quote a row, so it stays here.
            said = str(error) if isinstance(error, FedLangevinError) else repr(error)
            self._kit.failure_file.write_text(said, encoding="utf-8")
            log.error("%s", said, exc_info=not isinstance(error, FedLangevinError))
            reply["failure"] = f"its administrator has the cause, in {self._kit.failure_file.name}."
        content = wire.encode(reply)
        entry = {
            "time": datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
            "round": request["round"],
            "order": request["order"][0],
            "bytes": len(content),
            "sha256": hashlib.sha256(content).hexdigest(),
            "sent": mapped(_outline, reply.get("answer", reply.get("failure"))),
        }
        with self._kit.sent_file.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry, default=str) + "\n")
        return content

    def _carry_out(self, task: str, *arguments: Any) -> Any:
        if task == "enrol" and self._site is None:
            if self._enrolling is not None:
                return self._enrolling.go_on(*arguments)
            self._enrolling = _Conversation(lambda survey: self._enrol(survey, *arguments))
            return self._enrolling.next_word()
        if self._site is None or not is_allowed(task, self._is_private):
            raise DisagreementError(f"it takes no order {task!r}.")
        if self._is_private and task == "start_clients" and not arguments[0].is_private:
            raise DisagreementError("it has joined for a private sampler only.")
        if self._is_private and task == "take_census" and arguments[0]:
            raise DisagreementError("it counts no labels in a private run.")
        with repeatable(self._device):
            return self._site.carry_out(task, *arguments)

    def _enrol(
        self, survey: Callable[[Any], list[Any]], content: Tensor, rank: int
    ) -> dict[str, Any]:
        assignment = Assignment.from_bytes(_as_bytes(content), self._kit.trusted)
        names, is_private = list(assignment.sites.values()), assignment.sampler.is_private
        share = Share(rank, len(names), survey, survey)
        device = choose_device(self._kit.device or assignment.device)
        place = Place(self._kit.data_file(), names, share, assignment.seed, device, is_private)
        site, agreed = assignment.recipe.at_site(place)
        if is_private:
            # Other data or another model must not meet the same noise, which would then cancel.
            study = hashlib.sha256(wire.encode(assignment.recipe)).hexdigest()
            site.secret = derive(self._kit.secret(), study, digest(*site.potential.data()))
        self._site, self._device, self._is_private = site, device, is_private
        return {"agreed": agreed, "block": site.potential.local}


class _Conversation(logging.Handler):
    """Runs a reader that asks all sites for their facts, and pauses it at each question.

    It passes on the warnings that follow from those facts, which every site would give alike.
    """

    def __init__(self, work: Callable[[Callable[[Any], list[Any]]], dict[str, Any]]) -> None:
        super().__init__(logging.WARNING)
        self._said, self._heard = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        self._warnings: list[str] = []
        self._thread = threading.Thread(target=self._run, args=(work,), daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread.ident and record.name.endswith(_OF_ALL_SITES):
            self._warnings.append(record.getMessage())

    def next_word(self) -> dict[str, Any]:
        if isinstance(word := self._said.get(), Exception):
            raise word
        return word

    def go_on(self, answers: list[Any]) -> dict[str, Any]:
        self._heard.put(answers)
        return self.next_word()

    def _survey(self, facts: Any) -> list[Any]:
        self._said.put({"facts": facts})
        return self._heard.get()

    def _run(self, work: Callable[..., dict[str, Any]]) -> None:
        logging.getLogger("fedlangevin").addHandler(self)
        try:
            self._said.put(work(self._survey) | {"warnings": self._warnings})
        except Exception as error:
            self._said.put(error)
        finally:
            logging.getLogger("fedlangevin").removeHandler(self)


_OF_ALL_SITES = (
    "formulas.agreement",
    "formulas.sites",
    "formulas.study",
    "tables.missing",
    "tables.columns",
)
"""The modules whose warnings quote no row."""


def _outline(part: Any) -> Any:
    return {"shape": list(values_of(part).shape)} if isinstance(part, Message) else part


def _as_bytes(content: Tensor) -> bytes:
    return content.cpu().numpy().tobytes()
