"""A server that holds no data, whose sites are across a network and are not taken on trust."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fedlangevin.deploy.masked_sums import MaskedSums
from fedlangevin.deploy.requests import Lateness, Requests
from fedlangevin.errors import (
    DivergenceError,
    InputError,
    LostPeerError,
    ResumableError,
    first_line,
)
from fedlangevin.federation import messages
from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.tasks import Declaration, Task, declaration_of
from fedlangevin.federation.transport import Traffic, Transport
from fedlangevin.records import as_tensor

log = logging.getLogger(__name__)

Link = Callable[[dict[str, bytes]], dict[str, bytes]]
"""A function that sends each site its request, and returns the replies of those it reached."""

_FIRST_SILENCE, _SILENCE = 120.0, 10.0
"""Seconds of silence after which a site counts as gone. The first round allows for startup."""
_PAUSE, _SECONDS_UNTIL_TOLD = 0.02, 30
_MOST_NAN_IN_A_ROW, _MOST_WARNINGS = 30, 20


class Deployed(Transport):
    """The transport to sites across a network, which checks every reply.

    A request holds the round's number, the orders that need no reply, and one that does. A site
    answers a repeated request without working again, and says so while it is still at work.
    """

    is_one_block, is_spread = False, True

    def __init__(
        self,
        link: Link,
        names: dict[str, str],
        device: torch.device,
        timeout: float,
        limit: int,
        lateness: Lateness | None = None,
    ) -> None:
        """`names` maps the link's sites to display names. `limit` caps a reply, in bytes."""
        super().__init__()
        self._link, self._names, self._device = link, names, device
        self._timeout, self._limit, self._lateness = timeout, limit, lateness
        self._requests, self._masked_sums = Requests(names), MaskedSums()
        self._blocks: dict[str, range] = {}
        self._nan_in_a_row: Counter[tuple[str, str]] = Counter()
        self.exchanges = 0

    def enrol(self, job: bytes, run: str) -> None:
        """Give the sites the job, each one's rank, and the name under which to keep their state."""
        content = as_tensor(job)
        offers = self._ask(
            {site: ("enrol", content, rank, run) for rank, site in enumerate(self._names)}
        )
        if self.site.is_masked:
            self._ask(dict.fromkeys(self._names, ("accept_keys", list(offers.values()))))

    def build(self, task: Task, *arguments: Any) -> None:
        """Have every site build its potential, and build one with no clients on the server."""
        self._blocks = dict(zip(self._names, self.collect(task, *arguments), strict=True))
        self.site.carry_out(task.__name__, *arguments)

    def _ask_each(self, task: str, arguments: tuple[Any, ...]) -> list[Any]:
        answers = list(self._ask(dict.fromkeys(self._names, (task, *arguments)), True).values())
        return self._masked_sums.with_totals(task, answers) if self.site.is_masked else answers

    def _sum(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        if self.site.is_masked:
            name, self.traffic.rounds = task.__name__, self.traffic.rounds + 1
            orders = dict.fromkeys(self._names, (name, *arguments))
            shares = self._ask(orders, **self._masked_sums.asking(name))
            total = self._masked_sums.total(name, list(shares.values())).to(self._device)
            if self._spoilt(name, declaration_of(task), {"": total}):
                raise DivergenceError(
                    f"A site sent NaN or infinity in {name}. Try a smaller sampler.step_size."
                )
            return total
        replies = self._round(task, arguments, can_go_on=True)
        return torch.stack([reply.sum(1, keepdim=True) for reply in replies]).sum(0)

    def _gather(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        return torch.cat(self._round(task, arguments, can_go_on=False), 1)

    def _count_facts(self, arguments: tuple[Any, ...], answers: list[Any]) -> None:
        self.traffic.rounds += 1

    def pooled(self) -> Transport:
        raise InputError("A deployed run never pools the sites' data: use a federated method.")

    def _send(self, task: str, arguments: tuple[Any, ...]) -> None:
        order = messages.encode((task, *arguments))
        for site in self._sites_taking_part():
            self._requests.queue(site, task, order)
            self.traffic.bytes_down += len(order)

    def _count(self, arguments: tuple[Any, ...], reply: Message | None = None) -> None:
        """Count nothing here, since this transport measures the bytes as they travel."""

    def _sites_taking_part(self) -> list[str]:
        chosen = self.taking_part
        return [s for s in self._names if chosen is None or {*self._blocks[s]} & {*chosen}]

    def _round(self, asked: Task, arguments: tuple[Any, ...], can_go_on: bool) -> list[Tensor]:
        """Run one unmasked round, check the replies' shapes and values, and return them."""
        task, declared, forms = asked.__name__, declaration_of(asked), {}
        orders = dict.fromkeys(self._sites_taking_part(), (task, *arguments))
        replies = self._ask(orders, can_go_on)
        self.traffic.rounds += 1
        for site in sorted(orders.keys() - replies.keys()) if task.startswith("client_") else ():
            self._requests.skip_local_steps(site)
            self.missed.setdefault(self._names[site], []).append(self.traffic.rounds)
        for site, reply in replies.items():
            values = replies[site] = values_of(reply) if isinstance(reply, Message) else None
            columns = len(self._blocks[site])
            if (
                not isinstance(values, Tensor)
                or values.ndim < 3
                or values.shape[1] not in (1, columns)
            ):
                raise self._refusal([site], f"sent no row for each of its clients in {task}")
            if declared.is_vector and values.shape != (
                self.chains,
                columns,
                self.site.potential.dimension,
            ):
                raise self._refusal([site], f"sent the wrong shape in {task}, {list(values.shape)}")
            forms[site] = len(values), values.shape[2:], values.dtype
        self._refuse_the_odd_ones(forms, f"sent another shape than the others in {task}")
        if spoilt := self._spoilt(task, declared, replies):
            raise DivergenceError(
                f"{self._called(spoilt)} sent NaN or infinity in {task}. Check its data and its "
                "machine, or try a smaller sampler.step_size."
            )
        return list(replies.values())

    def _spoilt(self, task: str, declared: Declaration, replies: dict[str, Tensor]) -> list[str]:
        """Return the sites whose replies have been NaN or infinite too many times in a row.

        A trial point may be out of range for any site, so such tasks are excused for a while.
        """
        for site, values in replies.items():
            is_spoilt = values.isnan().any() or (declared.is_vector and values.isinf().any())
            self._nan_in_a_row[site, task] = (self._nan_in_a_row[site, task] + 1) * bool(is_spoilt)
        excused = _MOST_NAN_IN_A_ROW if declared.may_be_nan or self.may_diverge else 0
        return [site for site in replies if self._nan_in_a_row[site, task] > excused]

    def _ask(
        self, orders: dict[str, tuple[Any, ...]], can_go_on: bool = False, **more: Any
    ) -> dict[str, Any]:
        """Send each site its order and those pending, and poll until all have answered.

        If the round `can_go_on`, return without the answers of the sites that are late.
        """
        self.exchanges += 1
        lateness = self._lateness if can_go_on and self.may_be_late else None
        requests, unsent, answers, began = self._requests, dict(orders), {}, time.monotonic()
        heard, more = (
            dict.fromkeys(orders, began),
            more | ({"may_be_late": True} if lateness else {}),
        )
        was_behind, self._is_waiting = set(requests.open), False
        while due := [site for site in orders if site not in answers]:
            for site in [site for site in unsent if site not in requests.open]:
                self.traffic.bytes_down += requests.send(
                    site, self.exchanges, unsent.pop(site), **more
                )
            received = self._link({site: one.message for site, one in requests.open.items()})
            for site in [site for site in requests.open if site in received]:
                request, heard[site] = requests.open[site], time.monotonic()
                reply = self._opened(site, received[site], request.number)
                request.is_at_work = bool(reply.get("is_working"))
                if "answer" in reply and requests.open.pop(site).number == self.exchanges:
                    answers[site] = reply["answer"]
                elif "answer" in reply:
                    requests.take_back(site)
                    log.info("%s is back, and catches up.", self._called([site]))
            due = [site for site in due if site not in answers]
            # Nobody waits for a site that is still behind with an earlier round.
            is_over = lateness and (
                time.monotonic() - began > lateness.deadline
                or all(site in unsent and site in requests.open for site in due)
            )
            if lateness and is_over and answers and len(self._names) - len(due) >= lateness.quorum:
                break
            self._give_up_on(due, heard, began)
            if due and not received:
                time.sleep(_PAUSE)
        if newly := [site for site in due if site not in was_behind]:
            log.warning("%s is late, so the run goes on without it for now.", self._called(newly))
        self.late = [client for site in due for client in self._blocks[site]]
        return {site: answers[site] for site in orders if site in answers}

    def _opened(self, site: str, content: bytes, expected: int) -> dict[str, Any]:
        """Decode and check a site's reply, keep its warnings, and raise any failure in it."""
        self.add(Traffic(bytes_up=len(content)))
        if len(content) > self._limit:
            raise self._refusal([site], f"sent {len(content):,} bytes, past run.largest_reply")
        try:
            reply = messages.decode(content, self._device)
            number = reply["round"]
        except Exception as error:  # Bytes from elsewhere can fail in any way.
            raise self._refusal(
                [site], f"sent what cannot be read ({first_line(error)})"
            ) from error
        if number != expected:
            raise self._refusal([site], f"answered round {number!r:.20} in round {expected}")
        for text in reply.get("warnings", ())[:_MOST_WARNINGS]:
            if (said := f"{self._called([site])} warns: {text!s:.300}") not in self.warnings:
                self.warnings.append(said)
        if "failure" in reply:
            raise InputError(f"{self._called([site])} cannot go on: {reply['failure']!s:.500}")
        return reply

    def _give_up_on(self, due: list[str], heard: dict[str, float], began: float) -> None:
        """Raise if a site has been silent, or has worked on one round, for too long."""
        now, patience = time.monotonic(), _FIRST_SILENCE if self.exchanges == 1 else _SILENCE
        patience = max(patience, self._timeout) if self._lateness else patience
        if due and now - began > _SECONDS_UNTIL_TOLD and not self._is_waiting:
            self._is_waiting = True
            log.info("%s has not answered yet, and the run waits for it.", self._called(due))
        if silent := [site for site in due if now - heard[site] > patience]:
            raise LostPeerError(f"{self._called(silent)} does not answer.")
        if (slow := list(due)) and self._blocks and now - began > self._timeout:
            raise ResumableError(
                f"{self._called(slow)} has worked on one round for {self._timeout:g} s. Raise "
                "run.peer_timeout."
            )

    def _refuse_the_odd_ones(self, by_site: dict[str, Any], fault: str) -> None:
        """Refuse the sites whose value is not shared by a majority."""
        counts = Counter(by_site.values())
        if odd := [site for site, form in by_site.items() if 2 * counts[form] <= len(by_site)]:
            raise self._refusal(odd, fault)

    def _refusal(self, sites: list[str], fault: str) -> ResumableError:
        return ResumableError(
            f"{self._called(sites)} {fault}, which was refused. Check that it has the same "
            "fedlangevin and model as the server."
        )

    def _called(self, sites: list[str]) -> str:
        """Return the sites' names as an error message begins with them."""
        return "Site " + " and site ".join(repr(self._names[site]) for site in sites)
