"""The server's open request to each site, and the orders that wait for the next one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from fedlangevin.federation import messages
from fedlangevin.records import as_tensor

UNDO = "undo"
"""The order to take back the last reply, which came too late to count."""
_LOCAL_STEPS = "client_update"


class Lateness(NamedTuple):
    """After `deadline` seconds, a round goes on if `quorum` sites have answered."""

    deadline: float
    quorum: int


@dataclass
class Request:
    number: int
    content: bytes
    is_at_work: bool = False
    """Whether the site has said that it has the request, so that a short poll suffices."""

    @property
    def message(self) -> bytes:
        return messages.encode({"round": self.number}) if self.is_at_work else self.content


class Requests:
    """A site has one request open at most. One that is late keeps it, while its orders pile up."""

    def __init__(self, sites: Iterable[str]) -> None:
        self._waiting: dict[str, list[tuple[str, bytes]]] = {site: [] for site in sites}
        self.open: dict[str, Request] = {}

    def queue(self, site: str, task: str, order: bytes) -> None:
        self._waiting[site].append((task, order))

    def send(self, site: str, number: int, order: tuple[Any, ...], **more: Any) -> int:
        """Open a request with the site's waiting orders. Return its bytes, less those of these."""
        pending, self._waiting[site] = [order for _, order in self._waiting[site]], []
        request = {"round": number, "pending": list(map(as_tensor, pending)), "order": order}
        self.open[site] = Request(number, messages.encode(request | more))
        return len(self.open[site].content) - sum(map(len, pending))

    def take_back(self, site: str) -> None:
        """Have a site undo its late reply, before it catches up with the orders since."""
        self._waiting[site].insert(0, (UNDO, messages.encode((UNDO,))))

    def skip_local_steps(self, site: str) -> None:
        """Spare an absent site the steps of a round that it has missed, which would be lost."""
        self._waiting[site] = [pair for pair in self._waiting[site] if pair[0] != _LOCAL_STEPS]
