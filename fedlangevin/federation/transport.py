"""What the server can do with its clients, and the only count of rounds and bytes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.errors import InputError
from fedlangevin.federation.messages import Message, bytes_of, values_of
from fedlangevin.federation.tasks import (
    EACH,
    FACTS,
    NOTHING,
    SUM,
    Reply,
    Site,
    Task,
    declaration_of,
)
from fedlangevin.potentials.base import Potential
from fedlangevin.records import encode


@dataclass
class Traffic:
    """Counts of rounds and bytes. Bytes are totals over all clients and all chains."""

    rounds: int = 0
    bytes_up: int = 0
    bytes_down: int = 0

    def counts(self) -> dict[str, int]:
        return {"rounds": self.rounds, "bytes_up": self.bytes_up, "bytes_down": self.bytes_down}

    @property
    def cost(self) -> Cost:
        return Cost(self.rounds, self.bytes_up + self.bytes_down)


class Transport(ABC):
    """Carries the server's orders to the clients, and their replies `[chains, block, ...]` back.

    A round is one order and its replies. An order that needs no reply travels with the next one
    that does, and so costs no round.
    """

    is_one_block = True
    """Whether the server's own site has all the clients."""
    is_spread = False
    """Whether there are sites in other processes."""

    def __init__(self) -> None:
        self.traffic, self.site = Traffic(), Site()
        self.monitoring = Traffic()
        """What only feeds curves and diagnostics, and so counts against no budget."""
        self.taking_part: Sequence[int] | None = None
        self.warnings: list[str] = []
        """The warnings that deployed sites have sent about their own files."""
        self.may_be_late = False
        """Whether a round may now go on without a late site, if the run has a deadline."""
        self.late: list[int] = []
        """The clients without which the last round went on."""
        self.missed: dict[str, list[int]] = {}
        """For each site that has been late, the numbers of the sampler's rounds that it missed."""
        self.chains, self.may_diverge = 1, False
        """For checking replies: the number of chains, and whether they may diverge for now."""

    @property
    def clients(self) -> int:
        return self.site.potential.clients

    def attach(self, potential: Potential) -> None:
        """Give this process its clients."""
        self.site.potential = potential

    def build(self, task: Task, *arguments: Any) -> None:
        """Have every site build its potential, by a task that returns the site's block."""
        self.collect(task, *arguments)

    def tell(self, task: Task, *arguments: Any) -> None:
        """Order a task that has no reply."""
        self._count(arguments)
        self._send(self._name_of(task, NOTHING), arguments)

    def sum(self, task: Task, *arguments: Any) -> Tensor:
        """Run one round, and return the sum of the replies, `[chains, 1, ...]`."""
        self._name_of(task, SUM)
        return self._sum(task, arguments)

    def mean(self, task: Task, *arguments: Any) -> Tensor:
        """Return the replies' plain mean. The clients' sizes are already in their gradients."""
        return self.sum(task, *arguments).div_(self.clients - len(self.late))

    def in_time(self, asked: list[int] | None) -> list[int] | None:
        """Return those of the `asked` clients that answered the last round. None stands for all."""
        if not self.late:
            return asked
        return [c for c in (range(self.clients) if asked is None else asked) if c not in self.late]

    def gather(self, task: Task, *arguments: Any) -> Tensor:
        """Run one round, and return every client's reply, `[chains, clients, ...]`."""
        self._name_of(task, EACH)
        return self._gather(task, arguments)

    def collect(self, task: Task, *arguments: Any) -> list[Any]:
        """Ask every site for plain data, and return the list of their answers."""
        answers = self._ask_each(self._name_of(task, FACTS), arguments)
        if declaration_of(task).is_counted:
            self._count_facts(arguments, answers)
        return answers

    def from_server(self, value: Any) -> Any:
        """Return the server's `value` in every process started with it. Call it before the run."""
        return value

    def side_by_side(self, parts: Sequence[Tensor]) -> Tensor:
        """Join the sites' states into one tensor `[chains, clients, ...]`, for a checkpoint."""
        return torch.cat(list(parts), 1)

    def serve(self) -> None:
        """Carry out the server's orders until it ends the run. Only other processes call this."""
        raise NotImplementedError

    @abstractmethod
    def pooled(self) -> "Transport":
        """Return a transport to a single client that has all the data, in the server's process."""

    def add(self, traffic: Traffic) -> None:
        self.traffic.rounds += traffic.rounds
        self.traffic.bytes_up += traffic.bytes_up
        self.traffic.bytes_down += traffic.bytes_down

    @contextmanager
    def only(self, clients: Sequence[int] | None) -> Iterator[None]:
        """Address the orders inside to these clients only. Others in their block may obey too."""
        self.taking_part = clients
        try:
            yield
        finally:
            self.taking_part = None

    @contextmanager
    def charging(self, traffic: Traffic) -> Iterator[None]:
        """Count the rounds and bytes inside towards `traffic`, instead of the usual total."""
        before, self.traffic = self.traffic, traffic
        try:
            yield
        finally:
            self.traffic = before

    @contextmanager
    def with_next_round(self) -> Iterator[None]:
        """Count the bytes of the questions inside, but no round.

        This is for questions whose answers the next round does not depend on, so that they need
        no wait of their own.
        """
        rounds = self.traffic.rounds
        yield
        self.traffic.rounds = rounds

    def _name_of(self, task: Task, asked: Reply) -> str:
        """Return the task's name, after checking that this run may ask for this kind of reply."""
        declared = declaration_of(task)
        if declared.reply is not asked and not declared.is_the_user_s:
            raise TypeError(f"{task.__name__} sends {declared.reply.value}, not {asked.value}.")
        if self.site.is_masked and (asked is EACH or not declared.can_be_masked):
            raise InputError(
                f"This run needs each site's own reply to {task.__name__}, which secure "
                "aggregation hides. Use the default sampler, or FALD with all sites in every round."
            )
        return task.__name__

    @abstractmethod
    def _send(self, task: str, arguments: tuple[Any, ...]) -> None: ...

    @abstractmethod
    def _ask_each(self, task: str, arguments: tuple[Any, ...]) -> list[Any]: ...

    def _sum(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        reply = self.site.carry_out(task.__name__, *arguments)
        self._count(arguments, reply)
        return self.site.sum_over_sites(values_of(reply).sum(1, keepdim=True))

    def _gather(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        replies = self._ask_each(task.__name__, arguments)
        self._count(arguments, replies[0])
        return torch.cat([reply.to(replies[0].device) for reply in replies], 1)

    def _count_facts(self, arguments: tuple[Any, ...], answers: list[Any]) -> None:
        up = sum(len(encode(answer)) for answer in answers)
        self.add(Traffic(1, up, len(encode(arguments)) * len(answers)))

    def _count(self, arguments: tuple[Any, ...], reply: Message | None = None) -> None:
        if self.site.built is None:  # The sites are still agreeing on their columns.
            return
        clients = self.clients if self.taking_part is None else len(self.taking_part)
        down = sum(bytes_of(argument, clients) for argument in arguments)
        self.add(Traffic(int(reply is not None), bytes_of(reply, clients), down))
