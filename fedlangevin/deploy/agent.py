"""A site's end of a deployed run: the one door through which anything leaves it."""

import datetime
import hashlib
import json
import logging
import re
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

import torch
from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.data.dataset import RankInfo
from fedlangevin.data.trees import mapped
from fedlangevin.deploy import certificates, jobs, permissions
from fedlangevin.deploy.fixed_point import Masked
from fedlangevin.deploy.kits import Kit
from fedlangevin.deploy.masked_sums import MaskedAnswers
from fedlangevin.deploy.requests import UNDO
from fedlangevin.deploy.shared_scale import ScaledShare
from fedlangevin.devices import choose_device, repeatable
from fedlangevin.errors import DisagreementError, FedLangevinError
from fedlangevin.federation import messages
from fedlangevin.federation.answered import AnsweredSets
from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.privacy import Ledger, Privacy
from fedlangevin.federation.tasks import Declaration, Site, declaration_of
from fedlangevin.randomness import derive
from fedlangevin.records import as_bytes

log = logging.getLogger(__name__)

_SECONDS_TO_ANSWER = 2.0
"""After this many seconds, the site tells the server that it is still working."""


class Agent:
    """A deployed site: it reads its own file, obeys tasks within its policy, and logs replies."""

    def __init__(self, kit: Kit, submitter: str | None = None) -> None:
        self._kit, self._device = kit, torch.device("cpu")
        self._worker, self._lock = ThreadPoolExecutor(1), threading.Lock()
        self._round, self._reply = 0, Future[bytes]()
        self._site: Site | None = None
        self._hiding: MaskedAnswers | None = None
        self._before: dict[str, Tensor] = {}
        """The clients' state before the last reply, for when that turns out to have been late."""
        self._run, self._study = "", b""
        self._job: dict[str, Any] = {"job": None, "submitter": submitter, "columns": None}

    def answer(self, content: bytes) -> bytes:
        """Return the reply to a request, or a notice that it is not ready. No round runs twice."""
        request = messages.decode(content, self._device)
        with self._lock:
            if request["round"] > self._round and "order" in request:
                self._round = request["round"]
                self._reply = self._worker.submit(self._logged_reply, request, content)
            reply = self._reply if request["round"] == self._round else None
        if reply is not None and wait([reply], _SECONDS_TO_ANSWER).done:
            return reply.result()
        return messages.encode({"round": request["round"], "is_working": reply is not None})

    def _logged_reply(self, request: dict[str, Any], as_sent: bytes) -> bytes:
        """Carry out a request's orders, write the reply to the audit log, and return it encoded."""
        reply: dict[str, Any] = {"round": request["round"]}
        sent = None
        try:
            if self._hiding is not None:
                self._hiding.masks.hear(as_sent)
            with self._passing_on_warnings(reply):
                reply["answer"] = sent = self._answer_to(request)
        except DisagreementError as error:
            reply["failure"] = str(error)
        except Exception as error:
            # The message may quote a row, so it stays here.
            said = str(error) if isinstance(error, FedLangevinError) else repr(error)
            self._kit.failure_file.write_text(said, encoding="utf-8")
            log.error("%s", said, exc_info=not isinstance(error, FedLangevinError))
            reply["failure"] = f"its administrator has the cause, in {self._kit.failure_file.name}."
        content = messages.encode(reply)
        entry = {
            "time": datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
            **self._job,
            "round": request["round"],
            "order": request["order"][0],
            "bytes": len(content),
            "sha256": hashlib.sha256(content).hexdigest(),
            "sent": mapped(_outline, sent),
            "refusal": reply.get("failure"),
            "warnings": reply.get("warnings"),
        }
        with self._kit.sent_file.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry, default=str) + "\n")
        return content

    def _answer_to(self, request: dict[str, Any]) -> Any:
        name, *arguments = request["order"]
        # Masks depend on every later request, so nothing else may come with the job.
        if self._site is None and name == "enrol" and not request["pending"]:
            return self._enrol(*arguments)
        for order in request["pending"]:
            self._carry_out(*messages.decode(as_bytes(order), self._device))
        is_undone_if_late = request.get("may_be_late") and name.startswith("client_")
        self._before = _tensors_of(self._site) if is_undone_if_late else {}
        answer = self._carry_out(name, *arguments)
        if self._hiding is None or name == "accept_keys":
            return answer
        is_vector = self._declaration(name).is_vector
        return self._hiding.hidden(name, answer, is_vector, request.get("steps"))

    def _carry_out(self, name: str, *arguments: Any) -> Any:
        if name == "accept_keys" and self._hiding is not None:
            return self._hiding.masks.accept(*arguments)
        if name == UNDO and self._site is not None:
            return _restore(self._site, self._before)
        if (site := self._site) is None or not site.obeys(self._declaration(name)):
            raise DisagreementError(f"it takes no order {name!r}.")
        permissions.check_arguments(self._spec, name, arguments)
        if site.is_private and site.built is not None and site.privacy is None:
            site.privacy = self._privacy(site)
        with repeatable(self._device):
            answer = site.carry_out(name, *arguments)
        if site.columns:
            self._job["columns"] = site.columns
        return answer

    def _declaration(self, name: str) -> Declaration:
        task = None if self._site is None else self._site.find(name)
        if task is None or not permissions.allows(self._spec, task):
            raise DisagreementError(f"it takes no order {name!r}.")
        return declaration_of(task)

    def _enrol(self, content: Tensor, rank: int, run: str) -> Any:
        """Check the job against the policy and set up the site. Return its key offer, if masked."""
        self._spec = spec = jobs.from_bytes(as_bytes(content), self._kit.trusted)
        certificates.check(self._kit.path)
        self._run, self._job["job"] = run, (job := jobs.digest_of(spec))
        self._study = messages.encode(spec.target)
        self._job["columns"] = spec.target.named_columns() or None
        policy = spec.policy if self._kit.is_local else self._kit.policy()
        if policy is not None:
            spec.check_against(policy, None if self._kit.is_local else job)
        if spec.secure_aggregation:
            from fedlangevin.deploy.masks import Masks

            self._hiding = MaskedAnswers(Masks(self._kit.path, job, list(spec.sites), rank))
        names, self._device = (
            list(spec.sites.values()),
            choose_device(self._kit.device or spec.device),
        )
        self._site = Site(
            share=RankInfo(rank, len(names)),
            device=self._device,
            target=spec.target,
            files=dict.fromkeys(names) | {names[rank]: self._kit.data_file()},
            storage=self._kit.storage_of(f"{derive(run):016x}"),
            is_private=spec.sampler.is_private,
            is_masked=spec.secure_aggregation,
            policy=policy,
            answered=AnsweredSets(None if self._kit.is_local else self._kit.sets_folder),
        )
        return self._hiding and self._hiding.masks.offer()

    def _privacy(self, site: Site) -> Privacy:
        job, ledger = str(self._job["job"]), Ledger(self._kit.ledger_file, site.policy)
        own = Privacy(self._kit.secret().encode(), ledger, job)
        data = messages.encode([part.cpu() for part in site.potential.data()])
        return Privacy(own.key(self._study, self._run.encode(), data), ledger, job)

    @contextmanager
    def _passing_on_warnings(self, reply: dict[str, Any]) -> Iterator[None]:
        """Add the warnings logged inside to the reply, less values, which may come from a row."""
        handler, thread = BufferingHandler(10**9), threading.get_ident()
        handler.addFilter(lambda r: r.thread == thread and r.levelno == logging.WARNING)
        logging.getLogger("fedlangevin").addHandler(handler)
        try:
            yield
        finally:
            logging.getLogger("fedlangevin").removeHandler(handler)
        forms = [str(record.msg) for record in handler.buffer if record.args and record.msg != "%s"]
        if forms and not self._kit.is_local and not (self._site and self._site.is_private):
            reply["warnings"] = [
                re.sub(r"%[.\d]*[a-z]", "…", form) for form in dict.fromkeys(forms)
            ]


def _tensors_of(site: Site | None) -> dict[str, Tensor]:
    held = vars(site.state) if site is not None and site.state is not None else {}
    return {name: value.clone() for name, value in held.items() if isinstance(value, Tensor)}


def _restore(site: Site, tensors: dict[str, Tensor]) -> None:
    """Put the tensors back in place, since an optimizer may hold them too."""
    for name, value in tensors.items():
        if isinstance(now := getattr(site.state, name), Tensor) and not torch.equal(now, value):
            now.copy_(value)


def _outline(part: Any) -> Any:
    """Return part of a reply as the audit log shows it: tensors and masked sums by shape only."""
    part = part.body if isinstance(part, ScaledShare) else part
    if isinstance(part, Masked):
        return {"masked": part.shape}
    if isinstance(part, Record) and not isinstance(part, Message):
        return part.to_wire()
    return {"shape": list(values_of(part).shape)} if isinstance(part, Message) else part
