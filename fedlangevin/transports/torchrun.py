"""The processes that torchrun started. Rank 0 is the server, and every rank is a site."""

import datetime
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from fedlangevin import records
from fedlangevin.data.dataset import Share
from fedlangevin.errors import FedLangevinError, LostPeerError, first_line
from fedlangevin.potentials.base import Potential
from fedlangevin.transports.base import Transport
from fedlangevin.transports.in_process import InProcess, Pooled
from fedlangevin.transports.messages import values_of
from fedlangevin.transports.site import Site, Task, on_clients

_SHORT = 2**13


class Torchrun(Transport):
    is_one_block = False

    def __init__(self, device: torch.device, timeout: float) -> None:
        super().__init__()
        self._wire = device if device.type == "cuda" else torch.device("cpu")
        self._timeout, self._last_sent = timeout, time.monotonic()
        self._waiting: list[bytes] = []
        # If one of gloo's threads frees a tensor while the group closes, torch 2.6 deadlocks.
        self._kept_alive: deque[Any] = deque(maxlen=4)
        self.share = Share(dist.get_rank(), dist.get_world_size(), self._all_gather, self._survey)
        self.is_seated = False

    def seat(self, potential: Potential) -> None:
        super().seat(potential)
        self.site.sum_over_sites, self.is_seated = self._all_reduce, True

    def inspect(self, task: Task, *arguments: Any) -> list[Any]:
        self._broadcast("gather", task.__name__, arguments)
        return self._all_gather(self.site.carry_out(task.__name__, *arguments))

    def pooled(self) -> Transport:
        def still_working() -> None:
            if time.monotonic() - self._last_sent > self._timeout / 10:
                self._broadcast("wait", "", ())

        return Pooled(self.site.potential.pooled(self.inspect(surrender_data)), still_working)

    def serve(self) -> None:
        while True:
            told, wanted, task, arguments = self._decode(self._from_server(b""))
            self._carry_out(told)
            if wanted == "sum":
                reply = self.site.carry_out(task, *arguments)
                self._all_reduce(values_of(reply).sum(1, keepdim=True))
            elif wanted == "gather":
                self._all_gather(self.site.carry_out(task, *arguments))
            elif wanted == "end":
                if arguments:
                    error = FedLangevinError(arguments[0])
                    error.exit_code = arguments[1]
                    raise error
                return

    def end(self, error: FedLangevinError | None = None) -> None:
        self._waiting = []
        self._broadcast("end", "", () if error is None else (str(error), error.exit_code))

    def _send(self, task: str, arguments: tuple[Any, ...]) -> None:
        # Rank 0's clients wait for it too, or the ranks would work one after the other.
        self._waiting.append(records.encode((task, *arguments)))

    def _send_for_sum(self, task: str, arguments: tuple[Any, ...]) -> None:
        self._broadcast("sum", task, arguments)

    def _broadcast(self, wanted: str, task: str, arguments: tuple[Any, ...]) -> None:
        told, self._waiting = [_as_tensor(order) for order in self._waiting], []
        self._from_server(records.encode((told, wanted, task, arguments)))
        self._last_sent = time.monotonic()
        self._carry_out(told)

    def _carry_out(self, told: list[Tensor]) -> None:
        for order in told:
            self.site.carry_out(*self._decode(_as_bytes(order)))

    def _decode(self, content: bytes) -> Any:
        tensors, plain = records.unpack(content)
        device = self.site.potential.device if self.is_seated else "cpu"
        return records.join(plain, {k: t.to(device, copy=True) for k, t in tensors.items()})

    def _from_server(self, message: bytes) -> bytes:
        def broadcast(part: bytes, size: int) -> bytes:
            buffer = _as_tensor(part.ljust(size)).to(self._wire)
            self._collective(dist.broadcast, buffer, 0)
            return _as_bytes(buffer)

        # A collective costs more than its bytes, so a short order goes with its length.
        head = broadcast(len(message).to_bytes(8, "little") + message[:_SHORT], 8 + _SHORT)
        length = int.from_bytes(head[:8], "little")
        rest = broadcast(message[_SHORT:], length - _SHORT) if length > _SHORT else b""
        return head[8 : 8 + length] + rest

    def _all_reduce(self, value: Tensor) -> Tensor:
        total = value.to(self._wire, copy=True).contiguous()
        self._collective(dist.all_reduce, total)
        return total.to(value.device)

    def _all_gather(self, value: Any) -> list[Any]:
        content, lengths = records.encode(value), torch.zeros(self.share.ranks, dtype=torch.int64)
        lengths[self.share.rank] = len(content)
        sizes = self._all_reduce(lengths).tolist()
        padded = _as_tensor(content.ljust(max(sizes))).to(self._wire)
        parts = [torch.empty_like(padded) for _ in sizes]
        self._collective(dist.all_gather, parts, padded)
        return [self._decode(_as_bytes(p[:size])) for p, size in zip(parts, sizes, strict=True)]

    def _collective(self, operation: Callable[..., Any], *arguments: Any) -> None:
        self._kept_alive.append(arguments)
        try:
            operation(*arguments)
        except RuntimeError as error:
            raise LostPeerError(
                f"Rank {self.share.rank} lost contact with another rank, which has stopped or has "
                "not answered within run.peer_timeout."
            ) from error


@on_clients
def surrender_data(site: Site) -> list[Tensor]:
    return site.potential.data()


def _as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def _as_bytes(buffer: Tensor) -> bytes:
    return buffer.cpu().numpy().tobytes()


@contextmanager
def connected(device: torch.device, timeout: float) -> Iterator[Transport]:
    """The job's transport: among the processes that torchrun started, or within this one."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield InProcess()
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    try:
        dist.init_process_group(backend, timeout=datetime.timedelta(seconds=timeout))
    except RuntimeError as error:
        raise LostPeerError(
            f"The ranks could not meet ({first_line(error)}). Check torchrun's addresses."
        ) from error
    transport = Torchrun(device, timeout)
    try:
        yield transport
    except FedLangevinError as error:
        is_heard = transport.is_seated and not isinstance(error, LostPeerError)
        if transport.share.is_server and is_heard:
            with suppress(LostPeerError):
                transport.end(error)
        raise
    else:
        if transport.share.is_server and transport.is_seated:
            transport.end()
    finally:
        dist.destroy_process_group()
