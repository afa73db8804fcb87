"""The user's own images, in a folder for each class, or for each site and class."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fedlangevin.data import image_layout as layout
from fedlangevin.data.class_numbers import in_numeric_order
from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.encoding import Encoding, ImageEncoding
from fedlangevin.data.forms import Collating, labelled
from fedlangevin.data.image_files import encoding_for, has_only_grey, pixels_of, warn_of_lost_shades
from fedlangevin.data.loading import Loader, Part
from fedlangevin.data.partitions import hold_out, tidy_sites
from fedlangevin.data.streamed import MOST_KEPT_BYTES, Streamed, pieces
from fedlangevin.errors import InputError
from fedlangevin.randomness import generator

log = logging.getLogger(__name__)


def image_folder(
    root: str,
    size: int = 32,
    test_fraction: float = 0.2,
    seed: int = 0,
    workers: int = 0,
    site_folders: bool | str = "auto",
    reader_version: int = 2,
) -> Dataset:
    """Read ROOT/CLASS/* or ROOT/SITE/CLASS/*, at `size`×`size` pixels.

    Folders named `train`, `val` and `test` may stand above, between or below those.
    """
    splits = layout.by_split(layout.found_in(Path(root)), reader_version)
    training, has_sites = splits.get("train", []), site_folders is True
    if site_folders == "auto" and reader_version > 1 and layout.look_like_sites(training):
        has_sites = True
        log.warning(
            "The images are read as SITE/CLASS/*, so %r is a site and %r a class. Confirm it with "
            "data.site_folders=true; if the top folders are classes, give false.",
            *next(image.folders[:2] for image in training if len(image.folders) > 1),
        )
    classes = sorted(set(layout.class_names(training, has_sites)))
    if len(classes) < 2:
        raise InputError(
            f"data.root={root} has {len(classes)} folder(s) of images: give it one for each class."
        )
    fraction = 0 if "test" in splits else test_fraction
    kept, held = hold_out(len(training), fraction, generator(seed, "test split"))
    paths = [image.path for image in training]
    if reader_version == 1:
        encoding = ImageEncoding((1 if has_only_grey(paths) else 3, size, size), "uint8")
    else:
        classes, encoding = in_numeric_order(classes), encoding_for(paths, size)
    parts = {
        name: _examples(images, has_sites, classes, encoding, Path(root), workers)
        for name, images in splits.items()
    }
    train, test = parts["train"], parts.get("test")
    if test is None:
        train, test = train[kept], train[held]
    unowned = Examples(train.inputs, train.targets)
    return Dataset(unowned, test, encoding, classes, parts.get("validation"), train.owners)


def labelled_images(root: Path, classes: Sequence[str], encoding: Encoding) -> Examples:
    """Read ROOT/CLASS/* or ROOT/SITE/CLASS/*, for a run that has these classes."""
    images = layout.in_classes(layout.found_in(root))
    outer, inner = (
        all(image.folders[depth:] and image.folders[depth] in classes for image in images)
        for depth in (0, 1)
    )
    has_sites = inner and (not outer or layout.look_like_sites(images))
    return _examples(images, has_sites, classes, encoding, root)


def _examples(
    images: Sequence[layout.Found],
    has_sites: bool,
    classes: Sequence[str],
    encoding: Encoding,
    root: Path,
    workers: int = 0,
) -> Examples:
    number_of, labels = {name: number for number, name in enumerate(classes)}, []
    for image, name in zip(images, layout.class_names(images, has_sites), strict=True):
        if name not in number_of:
            raise InputError(
                f"{image.path.parent} is no class of the training data: rename or remove it."
            )
        labels.append(number_of[name])
    inputs = read_images([image.path for image in images], encoding, root, labels, workers)
    sites = tidy_sites(np.array([image.folders[0] for image in images])) if has_sites else None
    return Examples(inputs, torch.tensor(labels), None, sites)


def read_images(
    paths: Sequence[Path],
    encoding: Encoding,
    source: Path,
    labels: Sequence[int] = (),
    workers: int = 0,
) -> Any:
    """Return the images as a tensor, or as `Streamed` if that would be large."""
    if not paths:
        raise InputError(f"There are no images in {source}. Check the path.")
    warn_of_lost_shades(paths, encoding)
    files = _Files([str(path) for path in paths], labels or [0] * len(paths), encoding)
    part = Part(str(source), files, range(len(paths)), Collating(None, labelled), workers)
    as_bytes = ImageEncoding(tuple(encoding.shape), "uint8")
    images = Streamed(Loader([part]), np.arange(len(paths)), as_bytes)
    if len(paths) * as_bytes.blank().nbytes > MOST_KEPT_BYTES:
        return images
    return torch.cat(list(pieces(images, 256)))


@dataclass(frozen=True)
class _Files:
    paths: Sequence[str]
    labels: Sequence[int]
    encoding: Encoding

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        return torch.tensor(pixels_of(Path(self.paths[index]), self.encoding)), self.labels[index]
