"""The sets of rows whose sums a site has sent, which no new set may resemble too closely.

Two sums over sets that differ by one person give that person's values by subtraction.
"""

import hashlib
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock

from fedlangevin.errors import InputError


@dataclass(frozen=True)
class AnsweredSets:
    folder: Path | None = None
    """Where a joined site keeps its sets. A rehearsal has none, and knows only the whole table."""

    def settle(
        self, keys: np.ndarray, people: np.ndarray, wanted: np.ndarray, least: int
    ) -> np.ndarray:
        """Return a part of the mask `wanted` that is no one or `least` people from each known set.

        `keys` tell the rows apart, and `people` say whose they are. The set is then remembered.
        """
        whole = np.ones(len(keys), bool), 0
        if self.folder is None:
            return _apart_from([whole], people, wanted, least)
        self.folder.mkdir(exist_ok=True)
        name = hashlib.sha256(np.sort(keys[wanted]).tobytes() + str(least).encode()).hexdigest()[
            :24
        ]
        with FileLock(self.folder / ".lock"):  # Two jobs may run at once.
            if (file := self.folder / f"{name}.npy").exists():  # A resumed run needs the same rows.
                return np.isin(keys, _read(file)[0])
            kept = _apart_from([whole, *self._known(keys)], people, wanted, least)
            np.save(content := io.BytesIO(), np.stack([keys[kept], people[kept]]))
            (partial := file.with_suffix(".partial")).write_bytes(content.getvalue())
            partial.replace(file)
        return kept

    def _known(self, keys: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Yield each earlier set as a mask of these rows, with the number of its other people."""
        for file in sorted(self.folder.glob("*.npy")) if self.folder else ():
            its_keys, its_people = _read(file)
            yield np.isin(keys, its_keys), len(np.unique(its_people[~np.isin(its_keys, keys)]))


def _read(file: Path) -> np.ndarray:
    try:
        return np.load(file).reshape(2, -1)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{file} is damaged: restore it from a backup.") from error


def _apart_from(
    known: list[tuple[np.ndarray, int]], people: np.ndarray, wanted: np.ndarray, least: int
) -> np.ndarray:
    """Shrink `wanted` until it is none or at least `least` people from each of the known sets."""

    def is_near(rows: np.ndarray, others: int) -> bool:
        return 0 < len(np.unique(people[rows != kept])) + others < least

    kept = wanted.copy()
    while kept.any() and (near := next((one for one in known if is_near(*one)), None)):
        rows, others = near
        if not others and not (rows & ~kept).any():
            kept = rows.copy()
        else:  # The people are numbered by a hash, so who goes has nothing to do with their values.
            kept &= people != people[kept & rows if (kept & rows).any() else kept].min()
    return kept
