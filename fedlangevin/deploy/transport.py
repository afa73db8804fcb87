"""A server that holds no data, whose sites are across a network and are not taken on trust."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from fedlangevin.data.trees import mapped
from fedlangevin.deploy.fixed_point import Masked, unmasked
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

Link = Callable[[dict[str, bytes]], dict[str, bytes]]
"""A function that sends each site its request, and returns the replies of those it reached."""

_FIRST_SILENCE, _SILENCE = 120.0, 10.0
"""Seconds of silence after which a site counts as gone. The first round allows for startup."""
_MOST_NAN_IN_A_ROW, _MOST_WARNINGS = 30, 20


class Deployed(Transport):
    """The transport to sites across a network, which checks every reply.

    A request holds the round's number, the orders that need no reply, and one that does. A site
    answers a repeated request without working again, and says so while it is still at work.
    """

    is_one_block, is_spread = False, True

    def __init__(
        self, link: Link, names: dict[str, str], device: torch.device, timeout: float, limit: int
    ) -> None:
        """`names` maps the link's sites to display names. `limit` caps a reply, in bytes."""
        super().__init__()
        self._link, self._names, self._device = link, names, device
        self._timeout, self._limit = timeout, limit
        self._waiting: dict[str, list[bytes]] = {site: [] for site in names}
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
        answers = list(self._ask(dict.fromkeys(self._names, (task, *arguments))).values())
        return self._with_totals(task, answers) if self.site.is_masked else answers

    def _with_totals(self, task: str, answers: list[Any]) -> list[Any]:
        """Unmask the shares: the first answer gets their total, and the others get zeros."""
        shares = map(_shares_in, answers)
        totals = [self._total(task, same) for same in itertools.zip_longest(*shares)]
        zeros = [total.of_numbers(0 * total.numbers()) for total in totals]
        return [_with_shares_as(zeros if i else totals, answer) for i, answer in enumerate(answers)]

    def _total(self, task: str, shares: Sequence[Any]) -> Any:
        try:
            return unmasked(shares)
        except (ValueError, AttributeError, KeyError) as error:
            raise ResumableError(
                f"The sites' masked replies to {task} give no sum ({first_line(error)}). Check "
                "that all have the same fedlangevin, model and columns."
            ) from error

    def _sum(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        if self.site.is_masked:
            name, self.traffic.rounds = task.__name__, self.traffic.rounds + 1
            shares = self._ask(dict.fromkeys(self._names, (name, *arguments)))
            total = self._total(name, list(shares.values())).to(self._device)
            if self._spoilt(name, declaration_of(task), {"": total}):
                raise DivergenceError(
                    f"A site sent NaN or infinity in {name}. Try a smaller sampler.step_size."
                )
            return total
        replies = self._round(task, arguments)
        return torch.stack([reply.sum(1, keepdim=True) for reply in replies]).sum(0)

    def _gather(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        return torch.cat(self._round(task, arguments), 1)

    def _count_facts(self, arguments: tuple[Any, ...], answers: list[Any]) -> None:
        self.traffic.rounds += 1

    def pooled(self) -> Transport:
        raise InputError("A deployed run never pools the sites' data: use a federated method.")

    def _send(self, task: str, arguments: tuple[Any, ...]) -> None:
        order = messages.encode((task, *arguments))
        for site in self._sites_taking_part():
            self._waiting[site].append(order)
            self.traffic.bytes_down += len(order)

    def _count(self, arguments: tuple[Any, ...], reply: Message | None = None) -> None:
        """Count nothing here, since this transport measures the bytes as they travel."""

    def _sites_taking_part(self) -> list[str]:
        chosen = self.taking_part
        return [s for s in self._names if chosen is None or {*self._blocks[s]} & {*chosen}]

    def _round(self, asked: Task, arguments: tuple[Any, ...]) -> list[Tensor]:
        """Run one unmasked round, check the replies' shapes and values, and return them."""
        task, declared, forms = asked.__name__, declaration_of(asked), {}
        replies = self._ask(dict.fromkeys(self._sites_taking_part(), (task, *arguments)))
        self.traffic.rounds += 1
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

    def _ask(self, orders: dict[str, tuple[Any, ...]]) -> dict[str, Any]:
        """Send each site its order and those pending, and poll until all have answered."""
        self.exchanges += 1
        requests, poll = {}, messages.encode({"round": self.exchanges})
        for site, order in orders.items():
            pending, self._waiting[site] = self._waiting[site], []
            request = {
                "round": self.exchanges,
                "pending": list(map(as_tensor, pending)),
                "order": order,
            }
            requests[site] = messages.encode(request)
            self.traffic.bytes_down += len(requests[site]) - sum(map(len, pending))
        due, answers, began = dict(requests), {}, time.monotonic()
        heard = dict.fromkeys(due, began)
        while due:
            received = self._link(dict(due))
            for site in [site for site in due if site in received]:
                reply, heard[site] = self._opened(site, received[site]), time.monotonic()
                due[site] = poll if reply.get("is_working") else requests[site]
                if "answer" in reply:
                    answers[site] = reply["answer"]
                    del due[site]
            self._give_up_on(due, heard, began)
            if due.keys() - received.keys():
                time.sleep(0.1)
        return {site: answers[site] for site in orders}

    def _opened(self, site: str, content: bytes) -> dict[str, Any]:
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
        if number != self.exchanges:
            raise self._refusal([site], f"answered round {number!r:.20} in round {self.exchanges}")
        for text in reply.get("warnings", ())[:_MOST_WARNINGS]:
            if (said := f"{self._called([site])} warns: {text!s:.300}") not in self.warnings:
                self.warnings.append(said)
        if "failure" in reply:
            raise InputError(f"{self._called([site])} cannot go on: {reply['failure']!s:.500}")
        return reply

    def _give_up_on(self, due: Iterable[str], heard: dict[str, float], began: float) -> None:
        """Raise if a site has been silent, or has worked on one round, for too long."""
        now, patience = time.monotonic(), _FIRST_SILENCE if self.exchanges == 1 else _SILENCE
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


def _shares_in(answer: Any) -> list[Masked]:
    parts: list[Any] = []
    mapped(parts.append, answer)
    return [part for part in parts if isinstance(part, Masked)]


def _with_shares_as(values: list[Any], answer: Any) -> Any:
    remaining = iter(values)
    return mapped(lambda part: next(remaining) if isinstance(part, Masked) else part, answer)
