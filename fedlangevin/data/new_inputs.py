"""A file or a folder that a finished run is asked about, read as its own data was."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fedlangevin.data import arrays, image_folder
from fedlangevin.data.dataset import Examples, refuse_not_finite
from fedlangevin.data.encoding import Encoding
from fedlangevin.data.numbers import read_npy, read_npz
from fedlangevin.data.tables.cells import Cells
from fedlangevin.data.tables.encoding import TableEncoding
from fedlangevin.data.tables.reader import targets_of, with_targets
from fedlangevin.data.tables.sheet import canonical, read_sheet
from fedlangevin.errors import InputError


def read_unlabelled(path: Path, encoding: Encoding) -> tuple[Any, dict[str, Any]]:
    """The inputs, and columns that say which is which."""
    if isinstance(encoding, TableEncoding):
        sheet = read_sheet(path, encoding.columns, encoding.text_encoding)
        names = {
            name: list(sheet.cells[name]) for name in encoding.identifiers if name in sheet.cells
        }
        return encoding.encode_cells(Cells(sheet, encoding.decimal, encoding.missing)), {
            "row": list(sheet.cells.index)
        } | names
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
        sheet = read_sheet(path, [column, *encoding.columns], encoding.text_encoding)
        cells = Cells(
            with_targets(sheet, column, encoding.missing), encoding.decimal, encoding.missing
        )
        return Examples(encoding.encode_cells(cells), targets_of(cells, column, classes))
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
