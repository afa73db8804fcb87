"""What the folders above each image say of it: its class, its site and its split."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fedlangevin.errors import InputError

log = logging.getLogger(__name__)

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
_UNREAD_SUFFIXES = {".dcm", ".heic", ".heif", ".avif", ".jfif", ".jp2", ".exr", ".nii", ".npy"}
_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}


class Found(NamedTuple):
    path: Path
    folders: tuple[str, ...]
    """The folders between the root and the file, without that of its split."""


def image_files(root: Path) -> list[Path]:
    """List the images under `root`, without hidden files such as the `._` copies of macOS."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Check data.root.")
    paths: list[Path] = []
    for place, folders, names in os.walk(root, followlinks=True):
        above = {folder.resolve() for folder in (Path(place), *Path(place).parents)}
        folders[:] = [f for f in _visible(folders) if Path(place, f).resolve() not in above]
        paths += [Path(place, name) for name in _visible(names)]
    unread = [path for path in paths if path.suffix.lower() in _UNREAD_SUFFIXES]
    _warn_of_left_out(unread, "their format is not read. Save them as PNG or TIFF")
    return sorted(path for path in paths if path.suffix.lower() in _SUFFIXES)


def _visible(names: list[str]) -> list[str]:
    return [name for name in names if not name.startswith((".", "__MACOSX"))]


def found_in(root: Path) -> list[Found]:
    return [Found(path, path.relative_to(root).parts[:-1]) for path in image_files(root)]


def by_split(images: Sequence[Found], reader_version: int) -> dict[str, list[Found]]:
    """Divide the images by folders such as `train` and `test`, at whatever depth those are.

    Version 1 knows only these two, both together and at the top.
    """
    names, splits, outside = _SPLITS, defaultdict(list), []
    if reader_version == 1:
        names = {"train": "train", "test": "test"}
    for image in images:
        known = image.folders[:1] if reader_version == 1 else map(str.lower, image.folders)
        if place := next(((at, name) for at, name in enumerate(known) if name in names), None):
            at, name = place
            rest = image.folders[:at] + image.folders[at + 1 :]
            splits[names[name]].append(image._replace(folders=rest))
        else:
            outside.append(image)
    # A lone `train` beside other folders is a class of vehicle.
    if "train" not in splits or (len(splits) == 1 and (outside or reader_version == 1)):
        return {"train": in_classes(images)}
    _warn_of_left_out([image.path for image in outside], "they are in no folder of a split")
    return {name: kept for name, split in splits.items() if (kept := in_classes(split))}


def in_classes(images: Sequence[Found]) -> list[Found]:
    loose = [image.path for image in images if not image.folders]
    _warn_of_left_out(loose, "they are in no folder of a class")
    return [image for image in images if image.folders]


def look_like_sites(images: Sequence[Found]) -> bool:
    """Whether the layout seems to be SITE/CLASS/*: the same folders recur inside the top ones."""
    inner = Counter(image.folders[:2] for image in images if len(image.folders) > 1)
    sites_with = Counter(name for _, name in inner)
    tops = len({image.folders[0] for image in images})
    recurring = sum(n for (_, name), n in inner.items() if sites_with[name] >= min(tops, 2))
    return len(sites_with) > 1 and 4 * recurring >= len(images)


def class_names(images: Sequence[Found], has_sites: bool) -> list[str]:
    """Return the name of each image's class."""
    if shallow := [image.path for image in images if len(image.folders) <= has_sites]:
        raise InputError(
            f"{shallow[0]} is in a site's folder but in no class's: move it. If the top folders "
            "are classes, add data.site_folders=false."
        )
    return [image.folders[has_sites] for image in images]


def _warn_of_left_out(paths: Sequence[Path], reason: str) -> None:
    if paths:
        log.warning("%d file(s), such as %s, are left out: %s.", len(paths), paths[0], reason)
