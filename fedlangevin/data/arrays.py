"""The user's own arrays, from .npz files."""

import logging
from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.class_numbers import numbers_of, positions_by_name
from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.encoding import Encoding, ImageEncoding, as_tensor
from fedlangevin.data.files import read_npz
from fedlangevin.data.partitions import hold_out, tidy_sites
from fedlangevin.data.sequences import IGNORED
from fedlangevin.errors import InputError
from fedlangevin.randomness import generator

log = logging.getLogger(__name__)

_MOST_TOKENS = 2**20
_VALIDATION = ("_val", "_valid", "_validation")


def arrays(
    file: str | None,
    test_fraction: float = 0.2,
    seed: int = 0,
    regression: bool = False,
    reader_version: int = 2,
) -> Dataset:
    """Read an .npz file of `x_train`, `y_train`, `x_test` and `y_test`, or of `x` and `y`.

    `x_val` and `y_val` are optional. So are client ids, as `client_train`, `client_val` and
    `client_test` or as `client`. A test set that is not given is held out at random.
    """
    if file is None:
        raise InputError("data=arrays needs a file: add data.file=FILE.npz.")
    named = read_npz(file)
    suffix = "_train" if "x_train" in named else ""
    others = {"test": "_test"} if "x_test" in named or "y_test" in named else {}
    endings = [end for end in _VALIDATION if {f"x{end}", f"y{end}"} <= named.keys()]
    if endings and reader_version > 1:
        others["validation"] = endings[0]
    x, y = pair(named, suffix, file)
    encoding = encoding_of(x)
    classes = None if regression else _classes(y, file)
    if classes and _are_tokens(y):
        more = [pair(named, end, file)[1] for end in others.values()]
        classes = _classes(
            np.concatenate([y, *(h for h in more if h.shape[1:] == y.shape[1:])]), file
        )
    elif classes and y.dtype.kind != "U" and reader_version > 1:
        labels = [y, *(pair(named, end, file)[1] for end in others.values())]
        classes = _without_unused(classes, labels, file)
    train = labelled(x, y, encoding, classes, file)
    ids = next(
        (n for n in (f"client{suffix}", "client", "clients", "client_ids") if n in named), ""
    )
    sites = named.get(ids)
    if sites is not None and sites.shape != (len(train),):
        raise InputError(
            f"{file} has client ids of shape {list(sites.shape)}: give one for each of the "
            f"{len(train)} training examples."
        )
    parts, read = {}, [f"x{suffix}", f"y{suffix}", ids]
    for name, end in others.items():
        part = labelled(*pair(named, end, file), encoding, classes, f"{file} ({name} set)")
        if (owners := named.get(f"client{end}")) is not None:
            if owners.shape != (len(part),):
                raise InputError(
                    f"{file} needs one client{end} for each {name} example: correct it."
                )
            part = part.owned_by(tidy_sites(owners))
        parts[name] = part
        read += [f"x{end}", f"y{end}", f"client{end}"]
    warn_of_unread(named, read, file, "x, y and client, with _train, _val or _test")
    if "test" in parts:
        return Dataset(train, parts["test"], encoding, classes, parts.get("validation"), sites)
    training, held = hold_out(len(train), test_fraction, generator(seed, "test split"))
    test = train[held] if sites is None else train[held].owned_by(tidy_sites(sites)[held])
    whole = Dataset(train, test, encoding, classes, parts.get("validation"), sites)
    return whole.training_on(training)


def warn_of_unread(named: Collection[str], read: Collection[str], file: object, known: str) -> None:
    if unread := [name for name in named if name not in read]:
        log.warning(
            "%s has arrays that are not read: %s. The names that count are %s.",
            file,
            ", ".join(unread),
            known,
        )


def _without_unused(classes: list[str], labels: list[np.ndarray], file: str) -> list[str]:
    """Name the classes by the labels that occur, if those begin above 0 as in R and MATLAB."""
    seen = {str(n) for y in labels if y.dtype.kind != "U" for n in np.unique(whole_labels(y, file))}
    used = [name for name in classes if name in seen]
    if "0" not in seen:
        log.info("No example has the label 0, so the classes are %s.", ", ".join(used[:20]))
        return used
    if unused := [name for name in classes if name not in seen]:
        log.warning(
            "No example in %s has the label %s, and it still gets a probability. To leave it out, "
            "number the classes from 0 without gaps.",
            file,
            unused[0],
        )
    return classes


def labelled(
    x: np.ndarray, y: np.ndarray, encoding: Encoding, classes: Sequence[str] | None, source: object
) -> Examples:
    try:
        inputs = encoding.encode(x)
        targets = as_tensor(y).float() if classes is None else None
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    if _are_tokens(y) and classes is not None:
        targets = torch.from_numpy(y.astype(np.int64))
    elif targets is None:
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


def encoding_of(x: np.ndarray) -> Encoding:
    """Choose the encoding: images for uint8 of three or four dimensions, and otherwise plain."""
    if x.dtype == np.uint8 and x.ndim == 3:
        return ImageEncoding((1, *x.shape[1:]), "uint8")
    if x.dtype == np.uint8 and x.ndim == 4:
        channels_last = x.shape[3] <= 4
        return ImageEncoding((x.shape[3], *x.shape[1:3]) if channels_last else x.shape[1:], "uint8")
    return Encoding(x.shape[1:], "int64" if x.dtype.kind in "iu" else "float32")


def _are_tokens(y: np.ndarray) -> bool:
    """Whether there is a label for each token or pixel. Rows of 0 and 1 with one 1 are one-hot."""
    if y.ndim < 2 or y.dtype.kind not in "iu" or not y.size:
        return False
    return not (y.ndim == 2 and y.min() == 0 and (y.sum(1) == 1).all())


def _classes(y: np.ndarray, file: str) -> list[str]:
    if _are_tokens(y):
        if ((y < 0) & (y != IGNORED)).any() or y.max() > _MOST_TOKENS:
            raise InputError(
                f"{file} has labels from {y.min()} to {y.max()}. Number them from 0, with "
                f"{IGNORED} for none; for regression, add likelihood=gaussian."
            )
        return list(map(str, range(y.max() + 1)))
    if y.dtype.kind == "U":
        return np.unique(y).tolist()
    seen = np.unique(whole_labels(y, file))
    if len(seen) < 2 or seen[-1] >= 2 * len(seen):
        raise InputError(
            f"{file} has {len(seen)} different label(s), the largest {seen.max(initial=0)}. "
            "Number at least two classes from 0; for regression, add likelihood=gaussian."
        )
    return [str(label) for label in range(seen[-1] + 1)]


def whole_labels(y: np.ndarray, source: object) -> np.ndarray:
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
    if y.dtype.kind == "U":
        number_of = {name: number for number, name in enumerate(classes)}
        numbers = np.array([number_of.get(name, len(classes)) for name in y])
    else:
        numbers = whole_labels(y, source)
        if numbers_of(classes):
            numbers = positions_by_name(torch.from_numpy(numbers), classes).numpy()
    if len(bad := np.flatnonzero(numbers >= len(classes))):
        raise InputError(
            f"{source}: the label {y[bad[0]]} at index {bad[0]} is none of the {len(classes)} "
            "classes of the training data. Correct it, or drop that example."
        )
    return torch.from_numpy(numbers)
