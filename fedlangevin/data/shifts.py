"""Changes to inputs that leave their labels as they are: rotation, noise, blur and contrast."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.arrays import labelled
from fedlangevin.data.dataset import Examples
from fedlangevin.data.encoding import Encoding
from fedlangevin.data.files import read_npy
from fedlangevin.errors import InputError

SEVERITIES = {
    "rotation": (10, 20, 30, 45, 60),
    "noise": (0.25, 0.5, 1, 1.5, 2),
    "blur": (0.5, 1, 1.5, 2, 3),
    "contrast": (0.7, 0.5, 0.3, 0.2, 0.1),
}
"""Each shift's amount at severities 1 to 5, as its method in `Shifts` takes it."""
_LEVELS = 5
_PIXEL_SPREAD = 64
"""The unit of noise for pixels from 0 to 255, which is about their usual standard deviation."""
_MOST_CHANNELS = 4


class Shifted(NamedTuple):
    name: str
    severity: int
    examples: Examples


class Shifts:
    """The shifts for inputs like these, whose spread and darkest value they take.

    Inputs with two or three dimensions each are images, with their channels first or last.
    """

    def __init__(self, inputs: object, asked_by: str) -> None:
        if not isinstance(inputs, Tensor) or not (
            inputs.is_floating_point() or (inputs.dtype == torch.uint8 and inputs.ndim in (3, 4))
        ):
            raise InputError(
                f"{asked_by} changes images or arrays of floats that fit in memory, and these "
                "inputs are neither: leave it out."
            )
        self.are_images = inputs.ndim in (3, 4)
        self._has_channels_last = inputs.ndim == 4 and (
            inputs.shape[3] <= _MOST_CHANNELS < inputs.shape[1]
        )
        self._darkest: Tensor | float = 0
        self._spread: Tensor | float = _PIXEL_SPREAD
        if inputs.is_floating_point():
            values, over = self._floats(inputs), (0, 2, 3) if self.are_images else (0,)
            self._darkest = values.amin(over, keepdim=True)
            self._spread = values.std(over, correction=0, keepdim=True)

    def rotation(self, inputs: Tensor, degrees: float) -> Tensor:
        """Turn the images anticlockwise, and fill their corners with the darkest value."""
        from torchvision.transforms import InterpolationMode
        from torchvision.transforms.functional import rotate

        turned = rotate(self._floats(inputs) - self._darkest, degrees, InterpolationMode.BILINEAR)
        return self._like(inputs, turned + self._darkest)

    def noise(self, inputs: Tensor, spreads: float, seed: int = 0) -> Tensor:
        """Add normal noise, of so many standard deviations of each channel or feature."""
        values = self._floats(inputs)
        noise = torch.randn(values.shape, generator=torch.Generator().manual_seed(seed))
        return self._like(inputs, values + noise * (spreads * self._spread))

    def blur(self, inputs: Tensor, pixels: float) -> Tensor:
        """Smooth the images by a Gaussian whose standard deviation is so many pixels."""
        from torchvision.transforms.functional import gaussian_blur

        values = self._floats(inputs)
        sizes = [2 * min(math.ceil(3 * pixels), side - 1) + 1 for side in values.shape[:1:-1]]
        return self._like(inputs, gaussian_blur(values, sizes, [pixels, pixels]))

    def contrast(self, inputs: Tensor, kept: float) -> Tensor:
        """Keep this share of the distance to the mean of an image's channel, or of a feature."""
        values = self._floats(inputs)
        mean = values.mean((2, 3) if self.are_images else (0,), keepdim=True)
        return self._like(inputs, mean + kept * (values - mean))

    def at_each_severity(self, test: Examples) -> Iterator[Shifted]:
        """Yield the test set under every shift that suits it. Only images turn and blur."""
        for name in SEVERITIES if self.are_images else ("noise", "contrast"):
            for severity, amount in enumerate(SEVERITIES[name], 1):
                inputs = getattr(self, name)(test.inputs, amount)
                yield Shifted(name, severity, Examples(inputs, test.targets))

    def _floats(self, inputs: Tensor) -> Tensor:
        """Return the inputs as floats; images as `[examples, channels, height, width]`."""
        values = inputs.to(torch.promote_types(inputs.dtype, torch.float32))
        if values.ndim == 3:
            return values[:, None]
        return values.movedim(3, 1) if self._has_channels_last else values

    def _like(self, inputs: Tensor, values: Tensor) -> Tensor:
        values = values.movedim(1, 3) if self._has_channels_last else values
        values = values if inputs.is_floating_point() else values.round().clamp(0, 255)
        return values.reshape(inputs.shape).to(inputs.dtype).contiguous()


def corruptions(folder: Path, encoding: Encoding, classes: list[str] | None) -> Iterator[Shifted]:
    """Check a folder like CIFAR-10-C (Hendrycks and Dietterich, 2019), and return its test sets.

    It has `labels.npy`, and a file of images for each corruption, in five blocks by severity.
    """
    if encoding.pixels is None or classes is None:
        raise InputError(
            "--corrupted is for a classifier that takes pixels from 0 to 255: leave it out."
        )
    labels = read_npy(folder / "labels.npy")
    paths = [path for path in sorted(folder.glob("[!.]*.npy")) if path.name != "labels.npy"]
    if not paths or not labels.ndim or len(labels) % _LEVELS:
        raise InputError(
            f"{folder} must hold a .npy file of images for each corruption, and labels.npy, each "
            "with five equal blocks. Give the folder that CIFAR-10-C.tar unpacks to."
        )

    def each() -> Iterator[Shifted]:
        for path in paths:
            examples = labelled(read_npy(path), labels, encoding, classes, path)
            for severity, rows in enumerate(np.split(np.arange(len(labels)), _LEVELS), 1):
                yield Shifted(path.stem, severity, examples[rows])

    return each()
