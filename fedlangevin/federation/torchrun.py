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
from fedlangevin.data.dataset import RankInfo
from fedlangevin.devices import received
from fedlangevin.errors import FedLangevinError, InputError, LostPeerError, first_line
from fedlangevin.federation.in_process import InProcess, Pooled
from fedlangevin.federation.messages import values_of
from fedlangevin.federation.tasks import FACTS, Site, Task, task
from fedlangevin.federation.transport import Transport

_SHORT = 2**13


class Torchrun(Transport):
    is_one_block, is_spread = False, True

    def __init__(self, device: torch.device, timeout: float) -> None:
        super().__init__()
        self._wire = device if device.type == "cuda" else torch.device("cpu")
        self._timeout, self._last_sent = timeout, time.monotonic()
        self._waiting: list[bytes] = []
        # If one of gloo's threads frees a tensor while the group closes, torch 2.6 deadlocks.
        self._kept_alive: deque[Any] = deque(maxlen=4)
        self.site.share = RankInfo(dist.get_rank(), dist.get_world_size())
        self.site.sum_over_sites = self._all_reduce
        self.has_begun = False
        """Whether the other ranks are waiting for the server's orders."""

    def from_server(self, value: Any) -> Any:
        return self._decode(self._from_server(records.encode(value)))

    def _ask_each(self, task: str, arguments: tuple[Any, ...]) -> list[Any]:
        self._broadcast("gather", task, arguments)
        answers, failures = zip(*self._answer(task, arguments), strict=True)
        for failure in filter(None, failures):
            raise _error(*failure)
        return list(answers)

    def _answer(self, task: str, arguments: tuple[Any, ...]) -> list[Any]:
        """Gather each rank's answer or failure, so that one bad file stops all with its cause."""
        try:
            own = self.site.carry_out(task, *arguments), None
        except InputError as error:
            own = None, (str(error), error.exit_code)  # type: ignore[assignment]
        return self._all_gather(own)

    def pooled(self) -> Transport:
        def still_working() -> None:
            if time.monotonic() - self._last_sent > self._timeout / 10:
                self._broadcast("wait", "", ())

        return Pooled(self.site.potential.pooled(self.collect(surrender_data)), still_working)

    def serve(self) -> None:
        while True:
            pending, wanted, task, arguments = self._decode(self._from_server(b""))
            self._carry_out(pending)
            if wanted == "sum":
                reply = self.site.carry_out(task, *arguments)
                self._all_reduce(values_of(reply).sum(1, keepdim=True))
            elif wanted == "gather":
                self._answer(task, arguments)
            elif wanted == "end":
                if arguments:
                    raise _error(*arguments)
                return

    def end(self, error: FedLangevinError | None = None) -> None:
        self._waiting = []
        self._broadcast("end", "", () if error is None else (str(error), error.exit_code))

    def _send(self, task: str, arguments: tuple[Any, ...]) -> None:
        # Rank 0 defers the order too, or the ranks would work one after the other.
        self._waiting.append(records.encode((task, *arguments)))

    def _sum(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        self._broadcast("sum", task.__name__, arguments)
        return super()._sum(task, arguments)

    def _broadcast(self, wanted: str, task: str, arguments: tuple[Any, ...]) -> None:
        pending, self._waiting = [records.as_tensor(order) for order in self._waiting], []
        self._from_server(records.encode((pending, wanted, task, arguments)))
        self._last_sent, self.has_begun = time.monotonic(), True
        self._carry_out(pending)

    def _carry_out(self, pending: list[Tensor]) -> None:
        for order in pending:
            self.site.carry_out(*self._decode(records.as_bytes(order)))

    def _decode(self, content: bytes) -> Any:
        tensors, plain = records.unpack(content)
        device = self.site.device
        return records.join(plain, {k: received(t, device) for k, t in tensors.items()})

    def _from_server(self, message: bytes) -> bytes:
        """Broadcast rank 0's bytes, and return them on every rank."""

        def broadcast(part: bytes, size: int) -> bytes:
            buffer = records.as_tensor(part.ljust(size)).to(self._wire)
            self._collective(dist.broadcast, buffer, 0)
            return records.as_bytes(buffer)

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
        content, lengths = (
            records.encode(value),
            torch.zeros(self.site.share.ranks, dtype=torch.int64),
        )
        lengths[self.site.share.rank] = len(content)
        sizes = self._all_reduce(lengths).tolist()
        padded = records.as_tensor(content.ljust(max(sizes))).to(self._wire)
        parts = [torch.empty_like(padded) for _ in sizes]
        self._collective(dist.all_gather, parts, padded)
        return [
            self._decode(records.as_bytes(p[:size])) for p, size in zip(parts, sizes, strict=True)
        ]

    def _collective(self, operation: Callable[..., Any], *arguments: Any) -> None:
        self._kept_alive.append(arguments)
        try:
            operation(*arguments)
        except RuntimeError as error:
            raise LostPeerError(
                f"Rank {self.site.share.rank} lost contact with another rank, which has stopped "
                "or has not answered within run.peer_timeout."
            ) from error


@task(FACTS, "All its examples", when_deployed=False, is_counted=False)
def surrender_data(site: Site) -> list[Tensor]:
    return site.potential.data()


def _error(message: str, exit_code: int) -> FedLangevinError:
    error = FedLangevinError(message)
    error.exit_code = exit_code
    return error


def check_own_gpu(device: torch.device) -> None:
    """Refuse `device=cuda:N` where torchrun has started several ranks on this machine."""
    ranks, own = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), int(os.environ.get("LOCAL_RANK", 0))
    if device.type == "cuda" and ranks > 1 and device.index != own:
        raise InputError(
            f"device={device} would put this machine's {ranks} ranks on one GPU. Use device=cuda, "
            "which gives each its own, and choose the GPUs with CUDA_VISIBLE_DEVICES."
        )


@contextmanager
def connected(device: torch.device, timeout: float) -> Iterator[Transport]:
    """Yield the job's transport: among the processes that torchrun started, or within this one."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield InProcess()
        return
    check_own_gpu(device)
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
        is_heard = transport.has_begun and not isinstance(error, LostPeerError)
        if transport.site.share.is_server and is_heard:
            with suppress(LostPeerError):
                transport.end(error)
        raise
    else:
        if transport.site.share.is_server and transport.has_begun:
            transport.end()
    finally:
        dist.destroy_process_group()
