"""New inputs for a finished run, read as its own data was: a data set, a file or a folder."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fedlangevin.data import arrays, image_folder
from fedlangevin.data.dataset import Examples, refuse_not_finite
from fedlangevin.data.encoding import DigitsEncoding, Encoding, ImageEncoding, StandardisedEncoding
from fedlangevin.data.files import read_npy, read_npz
from fedlangevin.data.forms import Collate, Columns, as_part, labelled
from fedlangevin.data.loading import Loader, Pair
from fedlangevin.data.names import Names
from fedlangevin.data.streamed import MOST_KEPT_BYTES, Streamed, pieces
from fedlangevin.data.survey import suited_to_its_collation, survey
from fedlangevin.data.text import canonical
from fedlangevin.data.trees import Fields, TreeEncoding
from fedlangevin.errors import InputError
from fedlangevin.tables.encoding import TableEncoding, targets_of, with_targets

_KINDS = (
    Encoding,
    ImageEncoding,
    DigitsEncoding,
    StandardisedEncoding,
    TableEncoding,
    Fields,
    TreeEncoding,
)


def encoding_from_json(description: dict[str, Any]) -> Encoding:
    return {kind.kind: kind for kind in _KINDS}[description["kind"]].from_json(description)


def read_asked(data: Any, encoding: Encoding, names: Names, collate_fn: Collate | None) -> Pair:
    """Return the encoded inputs of new data, and its targets or None."""
    if isinstance(data, list) and not isinstance(data[0], tuple | Mapping):
        data = [(example, 0) for example in data]  # The collate_fn expects a target with each.
    unpack = partial(_with_or_without_targets, encoding)
    part = names.renumbered(
        as_part(names.in_order(data, "The data"), "The data", collate_fn, unpack)
    )
    if isinstance(part.collate, Columns) and not isinstance(encoding, TreeEncoding):
        return encoding.encode(part.collate.inputs), part.collate.targets
    inputs = Streamed(Loader([part]), np.arange(len(part.rows)), encoding)
    if isinstance(encoding, TreeEncoding):
        inputs = suited_to_its_collation(inputs, encoding.is_ragged)
    inputs, (targets,), _ = survey(inputs)
    if inputs.is_tree or len(inputs) * encoding.blank().nbytes > MOST_KEPT_BYTES:
        return inputs, targets
    return torch.cat(list(pieces(inputs, 256))), targets


def _with_or_without_targets(encoding: Encoding, batch: Any) -> Pair:
    if isinstance(batch, Mapping):
        return labelled(batch) if batch.keys() & {"label", "labels"} else (dict(batch), None)
    if type(batch) not in (list, tuple):
        return batch, None
    is_tuple = encoding.names is None if isinstance(encoding, Fields) else False
    if (is_tuple or getattr(encoding, "is_tuple", False)) and type(batch[0]) not in (list, tuple):
        return tuple(batch), None
    return (batch[0], None) if len(batch) == 1 else labelled(batch)


def read_unlabelled(path: Path, encoding: Encoding) -> tuple[Any, dict[str, Any]]:
    """Return the inputs in a file or folder, and columns that identify each one."""
    if isinstance(encoding, TableEncoding):
        rows = encoding.read(path)
        names = {
            name: list(rows.frame[name]) for name in encoding.identifiers if name in rows.frame
        }
        return encoding.encode(rows), {"row": list(rows.frame.index)} | names
    if path.is_dir():
        paths = image_folder.image_files(path)
        inputs = image_folder.read_images(paths, _image_shape(encoding, path), path)
        return inputs, {"file": [str(image.relative_to(path)) for image in paths]}
    if path.suffix == ".npy":
        inputs = encoding.encode(read_npy(path))
    else:
        archive = read_npz(path)
        inputs = encoding.encode(
            archive["x_test"] if "x_test" in archive else read_npz(path, ["x"])["x"]
        )
    refuse_not_finite(inputs, f"{path}: the input")
    return inputs, {"index": range(len(inputs))}


def read_labelled(
    path: Path, encoding: Encoding, classes: Sequence[str] | None, target: str | None
) -> Examples:
    if isinstance(encoding, TableEncoding):
        column = canonical(target)
        rows = with_targets(encoding.read(path, column).without_totals(), column)
        return Examples(encoding.encode(rows), targets_of(rows, column, classes))
    if path.is_dir():
        return image_folder.labelled_images(path, classes or [], _image_shape(encoding, path))
    archive = read_npz(path)
    x, y = arrays.pair(archive, "_test" if "x_test" in archive else "", path)
    return arrays.labelled(x, y, encoding, classes, path)


def _image_shape(encoding: Encoding, path: Path) -> Sequence[int]:
    if encoding.pixels is None:
        raise InputError(
            f"{path} is a folder, but this run does not take images: give an .npz file."
        )
    return encoding.shape
