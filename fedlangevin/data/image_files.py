"""From an image file of any depth, transparent or not, to pixels from 0 to 255.

What the training files show of their scale is kept in the encoding, for new images.
"""

import logging
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from fedlangevin.data.encoding import Encoding, ImageEncoding, as_tensor
from fedlangevin.errors import InputError, first_line

log = logging.getLogger(__name__)

_GREY_MODES = {"1", "L", "LA", "I", "I;16", "F"}
_WHITES = (1, 255, 1023, 4095, 16383, 65535)
"""The usual values of white: of floats, and of cameras with 8 to 16 bits."""
_USUAL = {"integer": (0, 65535), "float": (0, 1)}
_GROUNDS, _CLEAR_CONTRAST = (255, 0, 128), 48
_FEWEST_SHADES, _CHECKED_FILES, _MOST_CLIPPED = 8, 32, 0.05
_OTHER_BYTE = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


@dataclass(frozen=True)
class ImageFileEncoding(ImageEncoding):
    """Images that came from files. uint8 is taken as it is, and other types as those files were."""

    kind = "image files"
    ranges: dict[str, Sequence[float]] = field(default_factory=dict, hash=False)
    """The values of black and of white in `integer` images of over 8 bits, and in `float` ones."""
    ground: int = 255
    """The shade that shows through a transparent image."""

    def encode(self, inputs: Any) -> Tensor:
        images = as_tensor(inputs)
        if self.ranges and images.dtype != torch.uint8:
            if not images.isfinite().all():
                raise InputError("The images hold NaN or infinity. Fill it in.")
            if "float" not in self.ranges and images.double().frac().any():
                raise InputError(
                    "This run's images held whole numbers, and it scales them itself. Give the "
                    "images unscaled."
                )
            _warn_if_clipped(images.double().numpy(), self._range_of(images), "the images")
        return super().encode(self.encode_in_graph(images))

    def encode_in_graph(self, inputs: Tensor) -> Tensor:
        if self.ranges and inputs.dtype != torch.uint8:
            black, white = self._range_of(inputs)
            shades = ((inputs.double() - black) * 255 / (white - black)).clamp(0, 255)
            # Rounding has no slope, so the gradient passes it by.
            inputs = (shades.detach().round() + (shades - shades.detach())).float()
        return super().encode_in_graph(inputs)

    def _range_of(self, images: Tensor) -> Sequence[float]:
        kind = "float" if images.is_floating_point() else "integer"
        return self.ranges.get(kind) or next(iter(self.ranges.values()))


def encoding_for(paths: Sequence[Path], size: int) -> ImageFileEncoding:
    """Learn from the training files their channels, their range, and a ground that shows them."""
    is_grey, extremes, visible, has_frames = True, dict[str, list[Any]](), [], []
    is_widened = True  # Whether the 16-bit files only repeat 8 bits, as editors save them.
    for path in paths:
        with _opened(path) as image:
            is_grey &= image.mode in _GREY_MODES or image.mode.startswith("I")
            if image.format != "MPO" and getattr(image, "is_animated", False):
                has_frames.append(path)
            if not (_is_deep(image) or _is_transparent(image)):
                continue
        values, alpha = _decoded(path)
        white = 255.0
        if values.dtype != np.uint8:
            shown = values if alpha is None or not alpha.any() else values[alpha > 0]
            found = np.quantile(shown, (0, 0.001, 0.999, 1), method="nearest")
            extremes.setdefault(_kind_of(values), []).append(found)
            is_widened &= values.dtype.kind == "f" or not (values.astype(np.int64) % 257).any()
            white = max(float(found[-1]), 1)
        if alpha is not None and alpha.any() and alpha.min() < 1:
            visible.append(np.average(values.mean(2), weights=alpha) * 255 / white)
    ranges = {kind: _range(np.array(found, float)) for kind, found in extremes.items()}
    if is_widened and "integer" in ranges:
        ranges["integer"] = _USUAL["integer"]
    for kind, (black, white) in ranges.items():
        depth = "16-bit" if kind == "integer" else kind
        log.info("In the %s images, %g is read as black and %g as white.", depth, black, white)
    if has_frames:
        log.warning(
            "Only the first frame is read of %d file(s), such as %s. For all of them, save arrays "
            "and use data=arrays.",
            len(has_frames),
            has_frames[0],
        )
    shape = (1 if is_grey else 3, size, size)
    return ImageFileEncoding(shape, "uint8", ranges=ranges, ground=_ground(np.array(visible)))


def _range(extremes: np.ndarray) -> Sequence[float]:
    """Return black and white, from each image's least, low, high and greatest value.

    A hot pixel or a stray image does not count. A usual range is kept if the values fill a
    quarter of it, so that images of different depths agree.
    """
    low = np.quantile(extremes[:, 1], 0.05, method="nearest")
    high = np.quantile(extremes[:, 2], 0.95, method="nearest")
    reach = 2 * (high - low) or np.inf
    near = extremes[(extremes >= low - reach) & (extremes <= high + reach)]
    least, most = float(near.min()), float(near.max())
    white = next((white for white in _WHITES if white >= most), np.inf)
    if least >= 0 and most - least >= white / 4:
        return 0, white
    return (least, most) if least < most else (min(least, 0), max(most, 1))


def _ground(visible: np.ndarray) -> int:
    """Return white, black or grey: the first against which nearly all the drawings stand out."""
    if not len(visible):
        return _GROUNDS[0]
    return max(_GROUNDS, key=lambda g: min(np.quantile(abs(visible - g), 0.05), _CLEAR_CONTRAST))


def pixels_of(path: Path, encoding: Encoding) -> np.ndarray:
    """Return a file as uint8 `[channels, height, width]`."""
    channels, height, width = encoding.shape
    if isinstance(encoding, ImageFileEncoding):
        image = _on_ground(*_decoded(path), encoding)
    else:  # Such a run has learnt no scale: it drops transparency, and takes 16 bits to be full.
        with _opened(path) as file:
            image = ImageOps.exif_transpose(file)
        if image.mode.startswith("I"):
            image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    image = image.convert("L" if channels == 1 else "RGB").resize(
        (width, height), Image.Resampling.BILINEAR
    )
    return np.asarray(image).reshape(height, width, channels).transpose(2, 0, 1)


def _on_ground(
    values: np.ndarray, alpha: np.ndarray | None, encoding: ImageFileEncoding
) -> Image.Image:
    if values.dtype != np.uint8:
        black, white = (_USUAL | encoding.ranges)[_kind_of(values)]
        values = ((values.astype(float) - black) * 255 / (white - black)).clip(0, 255)
    if alpha is not None:
        values = alpha[..., None] * values + (1 - alpha[..., None]) * encoding.ground
    values = values.round().astype(np.uint8, copy=False)
    return Image.fromarray(values[..., 0] if values.shape[2] == 1 else values)


def warn_of_lost_shades(paths: Sequence[Path], encoding: Encoding) -> None:
    """Warn if many of a sample of the files come out blank, or lie outside the run's range."""
    sample = paths[:: -(-len(paths) // _CHECKED_FILES)]
    blank = [path for path in sample if np.ptp(pixels_of(path, encoding)) < _FEWEST_SHADES]
    if 4 * len(blank) >= len(sample):
        log.warning(
            "%s and other images are nearly blank as this run reads them. If they are not, their "
            "range of values or their transparency is unlike the rest's: save them all alike.",
            blank[0],
        )
    elif isinstance(encoding, ImageFileEncoding):
        for path in sample:
            if (values := _decoded(path)[0]).dtype != np.uint8 and _warn_if_clipped(
                values, (_USUAL | encoding.ranges)[_kind_of(values)], path
            ):
                break


def _warn_if_clipped(values: np.ndarray, limits: Sequence[float], source: object) -> bool:
    if is_clipped := bool(((values < limits[0]) | (values > limits[1])).mean() > _MOST_CLIPPED):
        log.warning(
            "Many values of %s lie outside this run's range of %g to %g, and are read as black or "
            "white. Save all images in one scale.",
            source,
            *limits,
        )
    return is_clipped


def has_only_grey(paths: Sequence[Path]) -> bool:
    for path in paths:
        with _opened(path) as image:
            if image.mode not in _GREY_MODES:
                return False
    return True


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with Image.open(path) as image:
            yield image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(
            f"Cannot read {path} ({first_line(error)}): replace or remove it."
        ) from error


def _decoded(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a file's values as `[height, width, 1 or 3]`, and its opacity from 0 to 1 if any."""
    with _opened(path) as file:
        has_low_bytes, image = _has_deep_colour(file), ImageOps.exif_transpose(file)
        if not (has_low_bytes or _is_deep(image)):
            image = image.convert("RGBA" if _is_transparent(image) else "RGB")
    values, opaque = np.atleast_3d(np.asarray(image)), 255
    if has_low_bytes:
        values, opaque = 256 * values.astype(np.uint16) + _low_bytes(path), 65535
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinity. Fill it in, or remove the file.")
    return values[..., :3], values[..., 3] / opaque if values.shape[2] == 4 else None


def _low_bytes(path: Path) -> np.ndarray:
    """Pillow keeps only the high bytes of 16-bit colour. Told the other order, it keeps the low."""
    with _opened(path) as image:
        mode, tiles = _raw_mode(image), []
        other = mode[:-1] + _OTHER_BYTE[mode[-1]]
        for tile in image.tile:
            args = other if isinstance(tile[3], str) else (other, *tile[3][1:])
            tiles.append(getattr(tile, "_make", tuple)((*tile[:3], args)))
        image.tile = tiles
        return np.asarray(ImageOps.exif_transpose(image))


def _raw_mode(image: Image.Image) -> str:
    """Return how a file that is not yet decoded lays out its pixels."""
    args = tiles[0][3] if (tiles := getattr(image, "tile", None)) else ""
    return str(args[0] if isinstance(args, tuple) and args else args)


def _has_deep_colour(image: Image.Image) -> bool:
    return bool(re.fullmatch("RGBA?;16[BLN]", _raw_mode(image)))


def _is_deep(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F")) or _has_deep_colour(image)


def _is_transparent(image: Image.Image) -> bool:
    return image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info


def _kind_of(values: np.ndarray) -> str:
    return "float" if values.dtype.kind == "f" else "integer"
