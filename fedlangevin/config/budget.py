"""How much a run may exchange, and which clients take part."""

import math
import re
from dataclasses import dataclass

from fedlangevin.config.settings import (
    BYTE_UNITS,
    BYTES,
    COUNT,
    NULL,
    POSITIVE,
    PROBABILITY,
    Record,
    Settings,
    setting,
)
from fedlangevin.errors import InputError


@dataclass(frozen=True)
class Cost(Record):
    """Rounds, and bytes in both directions over all clients and chains. Infinite means no limit."""

    rounds: float = 0
    bytes: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.rounds + other.rounds, self.bytes + other.bytes)

    def __sub__(self, other: "Cost") -> "Cost":
        return self + -1 * other

    def __rmul__(self, factor: float) -> "Cost":
        return Cost(factor * self.rounds, factor * self.bytes)

    def covers(self, other: "Cost") -> bool:
        return other.rounds <= self.rounds and other.bytes <= self.bytes

    def times_over(self, other: "Cost") -> float:
        """Return how many whole times this pays for `other`."""
        pairs = (self.rounds, other.rounds), (self.bytes, other.bytes)
        times = min((own / each for own, each in pairs if each), default=math.inf)
        return times if math.isinf(times) else math.floor(times)


UNLIMITED = Cost(math.inf, math.inf)


@dataclass(frozen=True)
class Budget(Settings):
    """The most that a run may exchange, from its first message to its last."""

    section = "run"

    rounds: int | None = setting(
        None, COUNT | NULL, "The [most rounds](budgets.md) of the whole run, warm start included"
    )
    bytes: int | float | str | None = setting(
        None, BYTES | NULL, "The most bytes that it sends, up and down together, as in `2GB`"
    )

    @property
    def limit(self) -> Cost:
        size = self.bytes or math.inf
        if isinstance(size, str):
            number, unit = re.split(r"(?<=[\d.])\s*(?=[kmgt]?i?b$)", size.lower())
            size = float(number) * BYTE_UNITS[unit]
        return Cost(self.rounds or math.inf, size)

    def __str__(self) -> str:
        given = {"run.rounds": self.rounds, "run.bytes": self.bytes}
        return " and ".join(f"{key}={value}" for key, value in given.items() if value is not None)


@dataclass(frozen=True)
class Attendance(Settings):
    """Which clients answer in a round."""

    section = "run"

    availability: float = setting(
        1.0, PROBABILITY, "Each client's [chance of answering](budgets.md#absent-clients) a round"
    )
    deadline: float | None = setting(
        None,
        POSITIVE | NULL,
        "Seconds after which a deployed round leaves out a [late site](deployment.md#late-sites)",
    )
    quorum: int | float | None = setting(
        None,
        COUNT | PROBABILITY | NULL,
        "The sites that must still answer it, as a number or a share; by default more than half",
    )

    added_later = ("deadline", "quorum")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quorum is not None and self.deadline is None:
            raise InputError(
                "run.quorum counts once a deadline has passed: add run.deadline=SECONDS."
            )

    def least_of(self, sites: int) -> int:
        """Return how many of so many sites must answer a round."""
        if self.quorum is None:
            return sites // 2 + 1
        least = (
            self.quorum if isinstance(self.quorum, int) else math.ceil(self.quorum * sites - 1e-9)
        )
        if least > sites:
            raise InputError(f"run.quorum={least} is more than the {sites} sites. Lower it.")
        return least
