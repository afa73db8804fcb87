"""The user's own arrays, from .npz files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Clients, Dataset, Divided, Examples, Share
from fedlangevin.data.encoding import Encoding, ImageEncoding, as_tensor
from fedlangevin.data.numbers import read_npz
from fedlangevin.data.partitions import hold_out
from fedlangevin.errors import InputError
from fedlangevin.randomness import generator


def arrays(
    file: str | None, test_fraction: float = 0.2, seed: int = 0, regression: bool = False
) -> Dataset:
    """`x_train`, `y_train`, `x_test`, `y_test` and `client_train`; or `x`, `y` and `client`.

    Client ids are optional, and a test set that is not given is held out at random.
    """
    if file is None:
        raise InputError("data=arrays needs a file: add data.file=FILE.npz.")
    named = read_npz(file)
    suffix = "_train" if "x_train" in named else ""
    x, y = pair(named, suffix, file)
    encoding = _encoding_of(x)
    classes = None if regression else _classes(y, file)
    train = labelled(x, y, encoding, classes, file)
    sites = next(
        (named[n] for n in (f"client{suffix}", "client", "clients", "client_ids") if n in named),
        None,
    )
    if sites is not None and sites.shape != (len(train),):
        raise InputError(
            f"{file} has client ids of shape {list(sites.shape)}: give one for each of the "
            f"{len(train)} training examples."
        )
    if "x_test" in named or "y_test" in named:
        test = labelled(*pair(named, "_test", file), encoding, classes, f"{file} (test set)")
        return Dataset(train, test, encoding, classes, sites=sites)
    training, held = hold_out(len(train), test_fraction, generator(seed, "test split"))
    return Dataset(
        train[training],
        train[held],
        encoding,
        classes,
        sites=None if sites is None else sites[training],
    )


def sites(root: str, clients: int, share: Share, regression: bool = False) -> Divided:
    """`client_0.npz` and so on, each with `x` and `y`. A rank opens only its own clients' files.

    Rank 0 also opens `test.npz`, and `validation.npz` if there is one.
    """
    paths = [Path(root, f"client_{client}.npz") for client in share.of(clients)]
    if (unused := Path(root, f"client_{clients}.npz")).exists():
        raise InputError(f"partition.clients={clients} would leave out {unused}: raise it.")
    data = of_sites(paths, clients, share, regression)
    if data.held_out and share.ranks == 1 and not Path(root, "test.npz").exists():
        return data
    held_out = {
        name: labelled(*pair(read_npz(path), "", path), data.encoding, data.classes, path)
        for name in ("test", "validation")
        if share.is_server and ((path := Path(root, f"{name}.npz")).exists() or name == "test")
    }
    return data._replace(held_out=held_out)


def of_sites(paths: Sequence[Path | str], clients: int, share: Share, regression: bool) -> Divided:
    """This process's clients, with the `x_test` and `y_test` of those files that have them."""
    archives = list(map(read_npz, paths))
    pairs = [pair(named, "", path) for named, path in zip(archives, paths, strict=True)]
    encoding, classes = _encoding_of(pairs[0][0]), None
    if not regression:
        top = max(
            int(_whole_labels(y, p).max(initial=0)) for p, (_, y) in zip(paths, pairs, strict=True)
        )
        classes = [str(label) for label in range(max(share.introduce(top)) + 1)]
    parts = [
        labelled(x, y, encoding, classes, path) for path, (x, y) in zip(paths, pairs, strict=True)
    ]
    tests = [
        labelled(*pair(named, "_test", path), encoding, classes, f"{path} (test set)")
        for named, path in zip(archives, paths, strict=True)
        if "x_test" in named and "y_test" in named
    ]
    held_out = {"test": Examples.joined(tests)} if tests else {}
    return Divided(Clients.of(parts, clients, share), held_out, encoding, classes)


def labelled(
    x: np.ndarray, y: np.ndarray, encoding: Encoding, classes: Sequence[str] | None, source: object
) -> Examples:
    try:
        inputs = encoding.encode(x)
        targets = as_tensor(y).float() if classes is None else None
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    if targets is None:
        assert classes is not None
        targets = _class_numbers(y, classes, source)
    return Examples(inputs, targets).checked(str(source))


def pair(named: dict[str, np.ndarray], suffix: str, file: object) -> tuple[np.ndarray, np.ndarray]:
    for name in (f"x{suffix}", f"y{suffix}"):
        if name not in named or not named[name].ndim:
            raise InputError(
                f"{file} has no array {name!r}; it has {', '.join(named) or 'none'}. Save x and y, "
                "or x_train, y_train, x_test and y_test."
            )
    x, y = named[f"x{suffix}"], named[f"y{suffix}"]
    return x[:, None] if x.ndim == 1 else x, y[:, 0] if y.shape[1:] == (1,) else y


def _encoding_of(x: np.ndarray) -> Encoding:
    """uint8 of three or four dimensions is taken as images; all else is used as it is."""
    if x.dtype == np.uint8 and x.ndim == 3:
        return ImageEncoding((1, *x.shape[1:]), "uint8")
    if x.dtype == np.uint8 and x.ndim == 4:
        channels_last = x.shape[3] <= 4
        return ImageEncoding((x.shape[3], *x.shape[1:3]) if channels_last else x.shape[1:], "uint8")
    return Encoding(x.shape[1:], "int64" if x.dtype.kind in "iu" else "float32")


def _classes(y: np.ndarray, file: str) -> list[str]:
    if y.dtype.kind in "US":
        return np.unique(y.astype(str)).tolist()
    seen = np.unique(_whole_labels(y, file))
    if len(seen) < 2 or seen[-1] >= 2 * len(seen):
        raise InputError(
            f"{file} has {len(seen)} different label(s), the largest {seen.max(initial=0)}. "
            "Number at least two classes from 0; for regression, add likelihood=gaussian."
        )
    return [str(label) for label in range(seen[-1] + 1)]


def _whole_labels(y: np.ndarray, source: object) -> np.ndarray:
    if y.ndim != 1 or y.dtype.kind not in "biuf":
        raise InputError(
            f"{source} needs one class number an example, not {y.dtype} {list(y.shape)}."
        )
    numbers = y.astype(np.float64)
    bad = np.flatnonzero(~np.isfinite(numbers) | (numbers < 0) | (numbers != numbers.round()))
    if len(bad):
        raise InputError(
            f"{source}: the label at index {bad[0]} is {y[bad[0]]}. Number the classes from 0; "
            "for regression, add likelihood=gaussian."
        )
    return y.astype(np.int64)


def _class_numbers(y: np.ndarray, classes: Sequence[str], source: object) -> Tensor:
    if y.dtype.kind in "US":
        number_of = {name: number for number, name in enumerate(classes)}
        numbers = np.array([number_of.get(name, len(classes)) for name in y.astype(str)])
    else:
        numbers = _whole_labels(y, source)
    if len(bad := np.flatnonzero(numbers >= len(classes))):
        raise InputError(
            f"{source}: the label {y[bad[0]]} at index {bad[0]} is none of the {len(classes)} "
            "classes of the training data. Correct it, or drop that example."
        )
    return torch.from_numpy(numbers)
