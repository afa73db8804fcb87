"""New inputs for a finished run, read as its own data was: a file or a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fedlangevin.data import arrays, image_folder
from fedlangevin.data.dataset import Examples, refuse_not_finite
from fedlangevin.data.encoding import DigitsEncoding, Encoding, ImageEncoding, StandardisedEncoding
from fedlangevin.data.files import read_npy, read_npz
from fedlangevin.data.image_files import ImageFileEncoding
from fedlangevin.data.image_layout import image_files
from fedlangevin.data.sequences import TokenFields
from fedlangevin.data.text import canonical
from fedlangevin.data.trees import Fields, TreeEncoding
from fedlangevin.errors import InputError
from fedlangevin.tables.encoding import TableEncoding, targets_of, with_targets

_KINDS = (
    Encoding,
    ImageEncoding,
    ImageFileEncoding,
    DigitsEncoding,
    StandardisedEncoding,
    TableEncoding,
    TokenFields,
    Fields,
    TreeEncoding,
)


def encoding_from_json(description: dict[str, Any]) -> Encoding:
    return {kind.kind: kind for kind in _KINDS}[description["kind"]].from_json(description)


def read_unlabelled(path: Path, encoding: Encoding) -> tuple[Any, dict[str, Any]]:
    """Return the inputs in a file or folder, and columns that identify each one."""
    if isinstance(encoding, TableEncoding):
        rows = encoding.read(path)
        names = {
            name: list(rows.frame[name]) for name in encoding.identifiers if name in rows.frame
        }
        return encoding.encode(rows), {"row": list(rows.frame.index)} | names
    if path.is_dir():
        paths = image_files(path)
        inputs = image_folder.read_images(paths, _of_images(encoding, path), path)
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
        return image_folder.labelled_images(path, classes or [], _of_images(encoding, path))
    archive = read_npz(path)
    x, y = arrays.pair(archive, "_test" if "x_test" in archive else "", path)
    return arrays.labelled(x, y, encoding, classes, path)


def _of_images(encoding: Encoding, path: Path) -> Encoding:
    if encoding.pixels is None:
        raise InputError(
            f"{path} is a folder, but this run does not take images: give an .npz file."
        )
    return encoding
