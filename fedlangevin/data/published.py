"""The public data sets. Titanic's counts are Dawson's (1995), in the public domain."""

import contextlib
import gzip
import io
import socket
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fedlangevin.data.arrays import arrays
from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.encoding import DigitsEncoding, ImageEncoding, StandardisedEncoding, as_tensor
from fedlangevin.data.files import read_npz
from fedlangevin.data.partitions import hold_out
from fedlangevin.errors import InputError, first_line
from fedlangevin.randomness import generator

_DIGITS = [str(digit) for digit in range(10)]
_IDX_FILES = [
    f"{split}-{kind}-ubyte"
    for split in ("train", "t10k")
    for kind in ("images-idx3", "labels-idx1")
]
_CIFAR10 = ImageEncoding((3, 32, 32), "uint8", (0.4914, 0.4822, 0.4465), (0.247, 0.2435, 0.2616))
_DOWNLOAD_TIMEOUT = 30


def digits(test_fraction: float = 0.2, seed: int = 0) -> Dataset:
    """Load scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak), at 28×28."""
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    images, labels = load_digits(return_X_y=True)
    encoding = DigitsEncoding((1, 28, 28), "uint8", (0.3,), (0.32,))
    examples = Examples(encoding.encode(images), torch.from_numpy(labels).long())
    if not test_fraction:
        return Dataset(examples, examples[:0], encoding, _DIGITS)
    # Stratified: with 36 test images a digit, chance would make the classes uneven.
    try:
        train, test = train_test_split(
            np.arange(len(labels)), test_size=test_fraction, random_state=seed, stratify=labels
        )
    except ValueError as error:
        raise InputError(
            f"data.test_fraction={test_fraction} leaves out some digit: give 0.01 to 0.99."
        ) from error
    return Dataset(examples[train], examples[test], encoding, _DIGITS)


def mnist(root: str, by_writer: bool = False) -> Dataset:
    from torchvision.datasets import MNIST

    encoding = ImageEncoding((1, 28, 28), "uint8", (0.1307,), (0.3081,))
    dataset = replace(_idx_set(MNIST, Path(root), encoding), classes=_DIGITS)
    if not by_writer:
        return dataset
    train, test = _writers(Path(root), dataset)
    return replace(dataset, sites=train, test=dataset.test.owned_by(test))


def _writers(root: Path, dataset: Dataset) -> list[np.ndarray]:
    """Return the writer of each training and test digit, from QMNIST (Yadav and Bottou, 2019)."""
    from torchvision.datasets import QMNIST

    file, parts = root / "mnist_writers.npz", (dataset.train, dataset.test)
    advice = f"save each digit's writer in {file}, as the arrays `train` and `test`"
    if file.exists():
        writers = [read_npz(file).get(name, np.zeros(0)) for name in ("train", "test")]
    else:
        with _downloading(QMNIST, root, advice):
            tables = [QMNIST(root, what, download=True).targets for what in ("train", "test10k")]
        if not all(
            torch.equal(t[:, 0], part.targets) for t, part in zip(tables, parts, strict=True)
        ):
            raise InputError(f"QMNIST in {root} has other labels than MNIST there: delete both.")
        writers = [table[:, 2].numpy() for table in tables]
    if [found.shape for found in writers] != [(len(part),) for part in parts]:
        raise InputError(f"The writers do not match MNIST's digits: {advice}.")
    return writers


def fashion_mnist(root: str) -> Dataset:
    from torchvision.datasets import FashionMNIST

    return _idx_set(
        FashionMNIST, Path(root), ImageEncoding((1, 28, 28), "uint8", (0.286,), (0.353,))
    )


def cifar10(root: str, file: str | None = None) -> Dataset:
    """Load CIFAR-10 through torchvision, or from an .npz `file` of the same images."""
    if file is not None:
        dataset = arrays(file, reader_version=1)
        if (
            not isinstance(dataset.encoding, ImageEncoding)
            or dataset.encoding.shape != _CIFAR10.shape
        ):
            raise InputError(f"{file} must hold uint8 images [n, 32, 32, 3]. Or use data=arrays.")
        return replace(dataset, encoding=_CIFAR10)
    from torchvision.datasets import CIFAR10

    advice = (
        f"put cifar-10-python.tar.gz, or its unpacked folder, in {root}, or give data.file=FILE.npz"
    )
    return _through_torchvision(CIFAR10, Path(root), _CIFAR10, advice)


def _idx_set(kind: Any, root: Path, encoding: ImageEncoding) -> Dataset:
    raw = root / kind.__name__ / "raw"
    advice = f"put {', '.join(_IDX_FILES)} (as they are, or as .gz) in {raw}"
    if not all((raw / name).exists() for name in _IDX_FILES):
        for folder in (raw, root):
            if all((folder / f"{name}.gz").exists() for name in _IDX_FILES):
                with _unpacked(folder, kind.__name__) as unpacked:
                    return _through_torchvision(kind, unpacked, encoding, advice)
    return _through_torchvision(kind, root, encoding, advice)


@contextlib.contextmanager
def _unpacked(folder: Path, name: str) -> Iterator[Path]:
    """Unpack the .gz files into a temporary folder, since their own may be read-only."""
    with tempfile.TemporaryDirectory() as scratch:
        raw = Path(scratch, name, "raw")
        raw.mkdir(parents=True)
        for file in _IDX_FILES:
            archive = folder / f"{file}.gz"
            try:
                (raw / file).write_bytes(gzip.decompress(archive.read_bytes()))
            except (EOFError, gzip.BadGzipFile) as error:
                raise InputError(
                    f"{archive} is damaged ({first_line(error)}): replace it."
                ) from error
        yield Path(scratch)


@contextlib.contextmanager
def _downloading(kind: Callable[..., Any], root: Path, advice: str) -> Iterator[None]:
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_DOWNLOAD_TIMEOUT)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    except (RuntimeError, OSError, AssertionError, ValueError) as error:
        raise InputError(
            f"{kind.__name__} is missing from data.root={root} or damaged, and could not be "
            f"downloaded. To use it offline, {advice}."
        ) from error
    finally:
        socket.setdefaulttimeout(before)


def _through_torchvision(
    kind: Callable[..., Any], root: Path, encoding: ImageEncoding, advice: str
) -> Dataset:
    with _downloading(kind, root, advice):
        splits = [kind(root, train=train, download=True) for train in (True, False)]
    train, test = (Examples(encoding.encode(s.data), as_tensor(s.targets).long()) for s in splits)
    return Dataset(train, test, encoding, list(splits[0].classes))


# Died and survived: boys, girls, men and women of each class.
_COUNTS = [
    [(0, 5), (0, 1), (118, 57), (4, 140)],  # first
    [(0, 11), (0, 13), (154, 14), (13, 80)],  # second
    [(35, 13), (17, 14), (387, 75), (89, 76)],  # third
    [(0, 0), (0, 0), (670, 192), (3, 20)],  # crew
]
_HELD_OUT = 441


def passengers() -> np.ndarray:
    """Return a row for each person: class, whether adult, whether female, and whether survived."""
    counts = np.reshape(_COUNTS, (4, 2, 2, 2))
    return np.repeat(np.array(list(np.ndindex(counts.shape))), counts.flatten(), axis=0)


def titanic(seed: int = 0) -> Dataset:
    """Load Titanic. An input is the class (0 to 3), whether female, and whether adult."""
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
