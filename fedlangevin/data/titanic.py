"""The 2,201 people aboard the Titanic, from Dawson's (1995) public-domain table of counts."""

import numpy as np
import torch

from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.encoding import StandardisedEncoding
from fedlangevin.data.partitions import hold_out
from fedlangevin.randomness import generator

# Died and survived: boys, girls, men and women of each class.
_COUNTS = [
    [(0, 5), (0, 1), (118, 57), (4, 140)],  # first
    [(0, 11), (0, 13), (154, 14), (13, 80)],  # second
    [(35, 13), (17, 14), (387, 75), (89, 76)],  # third
    [(0, 0), (0, 0), (670, 192), (3, 20)],  # crew
]
_HELD_OUT = 441


def passengers() -> np.ndarray:
    """A row for each person: the class, whether adult, whether female, and whether they lived."""
    counts = np.reshape(_COUNTS, (4, 2, 2, 2))
    return np.repeat(np.array(list(np.ndindex(counts.shape))), counts.flatten(), axis=0)


def titanic(seed: int = 0) -> Dataset:
    """An input is the class (0 to 3), whether female, and whether adult."""
    people = passengers()
    inputs, survived = people[:, [0, 2, 1]].astype(np.float64), people[:, 3]
    train, test = hold_out(len(people), _HELD_OUT / len(people), generator(seed, "test split"))
    encoding = StandardisedEncoding(
        (3,),
        "float32",
        names=("class", "female", "adult"),
        centres=tuple(inputs[train].mean(0).tolist()),
        scales=tuple(inputs[train].std(0).tolist()),
    )
    examples = Examples(encoding.encode(inputs), torch.from_numpy(survived).long())
    return Dataset(examples[train], examples[test], encoding, ["died", "survived"])
