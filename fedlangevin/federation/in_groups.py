"""One process whose clients do not fit in memory together, and so take turns in groups."""

import dataclasses
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from fedlangevin.data.trees import mapped
from fedlangevin.federation.in_process import Pooled
from fedlangevin.federation.messages import values_of
from fedlangevin.federation.tasks import Site, Task, as_kind
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.potential import NetworkPotential


class InGroups(Transport):
    """A transport whose groups take turns, and wait in unnamed files under `scratch` in between."""

    is_one_block = False

    def __init__(self, whole: Site, size: int, scratch: Path) -> None:
        """Divide the clients of `whole` into groups, each under its target and its policy."""
        super().__init__()
        potential = as_kind(NetworkPotential, whole.potential)
        everyone, self._scratch = potential.local, scratch
        self._sites = [
            Site(
                potential.of_block(everyone[i : i + size]),
                target=whole.target,
                policy=whole.policy,
                is_masked=whole.is_masked,
            )
            for i in everyone[::size]
        ]
        self.site = self._sites[0]
        self._waiting: list[tuple[str, tuple[Any, ...]]] = []

    def _sum(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        total: Any = 0
        for index, reply in enumerate(self._turns(task.__name__, arguments)):
            total = total + values_of(reply).sum(1, keepdim=True)
            if not index:
                self._count(arguments, reply)
        return total

    def _ask_each(self, task: str, arguments: tuple[Any, ...]) -> list[Any]:
        def kept(part: Any) -> Any:
            return self._on_disk(part) if self._is_large(part) else part

        return [mapped(kept, reply) for reply in self._turns(task, arguments)]

    def _gather(self, task: Task, arguments: tuple[Any, ...]) -> Tensor:
        replies = super()._gather(task, arguments)
        # Large replies have waited on the disk, and the server computes with them on its device.
        return replies.to(self.site.potential.device) if self._is_large(replies) else replies

    def pooled(self) -> Transport:
        self._flush()
        return Pooled(self.site.potential.pooled([site.potential.data() for site in self._sites]))

    def side_by_side(self, parts: Sequence[Tensor]) -> Tensor:
        shape = (len(parts[0]), sum(part.shape[1] for part in parts), *parts[0].shape[2:])
        with tempfile.NamedTemporaryFile(dir=self._scratch, prefix=".") as file:
            whole = torch.from_file(file.name, True, math.prod(shape), dtype=parts[0].dtype)
        return torch.cat([part.cpu() for part in parts], 1, out=whole.view(shape))

    def _send(self, task: str, arguments: tuple[Any, ...]) -> None:
        # Copy the tensors, since the server may change them before the order's turn comes.
        self._waiting.append(
            (task, tuple(a.clone() if isinstance(a, Tensor) else a for a in arguments))
        )

    def _flush(self) -> None:
        if self._waiting:
            list(self._turns(*self._waiting.pop()))

    def _turns(self, task: str, arguments: tuple[Any, ...]) -> Iterator[Any]:
        """Load each group in turn, run the pending orders and this task, and yield its reply."""
        orders, self._waiting = [*self._waiting, (task, arguments)], []
        for site in self._sites:
            for tensor in self._large_state(site):
                tensor.data = tensor.data.to(site.potential.device, copy=True)
            for name, given in orders:
                # Pass new tensor objects, since a group that keeps one moves it to the disk.
                reply = site.carry_out(
                    name, *(a.detach() if isinstance(a, Tensor) else a for a in given)
                )
            yield reply
            for tensor in self._large_state(site):
                tensor.data = self._on_disk(tensor)

    def _is_large(self, value: Any) -> bool:
        d = self.site.potential.dimension
        return isinstance(value, Tensor) and value.ndim == 3 and value.shape[2] == d

    def _large_state(self, site: Site) -> list[Tensor]:
        fields = dataclasses.fields(site.state) if dataclasses.is_dataclass(site.state) else ()
        values = [getattr(site.state, field.name) for field in fields]
        for optimizer in [value for value in values if isinstance(value, Optimizer)]:
            values += [value for entry in optimizer.state.values() for value in entry.values()]
        return list({id(value): value for value in values if self._is_large(value)}.values())

    def _on_disk(self, tensor: Tensor) -> Tensor:
        """Return a copy of the tensor that is mapped from an unnamed file."""
        with tempfile.NamedTemporaryFile(dir=self._scratch, prefix=".") as file:
            file.write(tensor.detach().cpu().contiguous().view(torch.uint8).numpy().data)
            file.flush()
            stored = torch.from_file(file.name, True, tensor.numel(), dtype=tensor.dtype)
        return stored.view(tensor.shape)
