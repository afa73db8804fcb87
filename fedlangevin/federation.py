"""The only way between clients: sums and averages, with a count of what they cost."""

import datetime
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from fedlangevin.errors import InputError, ResumableError, first_line


class LostPeerError(ResumableError):
    """Another rank has stopped, or does not answer."""


@dataclass(frozen=True)
class World:
    """The processes of a job. With one, every collective is the identity."""

    rank: int = 0
    size: int = 1
    device: str = "cpu"

    @property
    def is_server(self) -> bool:
        """Rank 0 evaluates, and is the only one to touch the run folder."""
        return self.rank == 0

    def share_of(self, clients: int) -> range:
        """The clients that this process holds."""
        if clients < self.size:
            raise InputError(
                f"{self.size} ranks cannot share {clients} clients: start fewer ranks, "
                "or raise partition.clients."
            )
        return range(clients * self.rank // self.size, clients * (self.rank + 1) // self.size)

    def sum(self, value: Tensor) -> Tensor:
        if self.size == 1:
            return value
        total = value.to(self.device, copy=True).contiguous()
        self._collective(dist.all_reduce, total)
        return total.to(value.device)

    def from_server(self, message: bytes) -> bytes:
        """Rank 0's message, on every rank."""
        if self.size == 1:
            return message
        length = torch.tensor(len(message), device=self.device)
        self._collective(dist.broadcast, length, src=0)
        buffer = torch.empty(int(length), dtype=torch.uint8, device=self.device)
        if self.is_server and message:
            buffer.copy_(torch.frombuffer(bytearray(message), dtype=torch.uint8))
        self._collective(dist.broadcast, buffer, src=0)
        return buffer.cpu().numpy().tobytes()

    def _collective(self, operation: Callable[..., Any], tensor: Tensor, **options: int) -> None:
        try:
            operation(tensor, **options)
        except RuntimeError as error:
            raise LostPeerError(
                f"Rank {self.rank} lost contact with another rank, which has stopped or has not "
                "answered within run.peer_timeout."
            ) from error


ALONE = World()


@contextmanager
def joined_world(device: torch.device, timeout: float) -> Iterator[World]:
    """The job's processes: those that torchrun started, or this one alone."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield ALONE
        return
    on_gpu = device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    try:
        dist.init_process_group(
            "nccl" if on_gpu else "gloo", timeout=datetime.timedelta(seconds=timeout)
        )
    except RuntimeError as error:
        raise LostPeerError(
            f"The ranks could not meet ({first_line(error)}). Check torchrun's addresses."
        ) from error
    try:
        yield World(dist.get_rank(), dist.get_world_size(), str(device) if on_gpu else "cpu")
    finally:
        dist.destroy_process_group()


class Federation:
    """A server and its clients. Tensors are `[chains, this process's clients, d]`.

    The counts are totals over all clients and all chains.
    """

    def __init__(self, clients: int, world: World = ALONE) -> None:
        self.clients = clients
        self.world = world
        self.counts = {"rounds": 0, "bytes_up": 0, "bytes_down": 0}
        self.drift: Tensor | float | None = None

    def sum(self, messages: Tensor, bits_up: int | None = None) -> Tensor:
        """One round: every client sends a vector, and gets one back.

        `bits_up` is the size of one client's message, where it is compressed.
        """
        reply = _bytes_per_client(messages)
        sent = reply if bits_up is None else len(messages) * -(-bits_up // 8)
        self._count(self.clients * sent, self.clients * reply)
        return self.world.sum(messages.sum(1, keepdim=True))

    def average(self, messages: Tensor) -> Tensor:
        """The round that ends the clients' local steps, at which their drift is measured.

        It is the plain mean: the clients' sizes are already in their gradients.
        """
        mean = self.sum(messages).div_(self.clients)
        if self.drift is None:
            self.drift = (messages - mean).square_().sum(2).mean().sqrt()
        return mean

    def take_drift(self) -> float | None:
        """The clients' root mean squared distance to the first average since the last call."""
        drift, self.drift = self.drift, None
        return None if drift is None else float(drift)

    def hand_over(self, x: Tensor) -> None:
        """One round in which a single client returns the chain, and the next receives it."""
        self._count(_bytes_per_client(x), _bytes_per_client(x))

    def _count(self, up: int, down: int) -> None:
        self.counts["rounds"] += 1
        self.counts["bytes_up"] += up
        self.counts["bytes_down"] += down


def _bytes_per_client(x: Tensor) -> int:
    return x.shape[0] * x.shape[2] * x.element_size()
