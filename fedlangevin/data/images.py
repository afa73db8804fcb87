"""Images stay uint8 until a batch is cropped, flipped and scaled."""

import functools
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

_MARGIN = 4


@dataclass(frozen=True)
class PixelScale:
    """The scaling (pixel/255 − mean)/std, with one number for all channels or one for each."""

    mean: tuple[float, ...]
    std: tuple[float, ...]

    def apply(self, images: Tensor, dtype: torch.dtype) -> Tensor:
        scale, shift = _affine(self, dtype, images.device)
        return images.to(dtype, copy=True).mul_(scale).add_(shift)


@functools.cache
def _affine(pixels: PixelScale, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    mean, std = (torch.tensor(v, dtype=dtype)[:, None, None] for v in (pixels.mean, pixels.std))
    return (1 / (255 * std)).to(device), (-mean / std).to(device)


def crop_and_flip(images: Tensor, uniforms: Tensor) -> Tensor:
    """Shift each image by up to 4 pixels, filling with black, and mirror half of them.

    `uniforms` is `[images, 3]`: the vertical shift, the horizontal shift and the flip.
    """
    height, width = images.shape[2:]
    windows = F.pad(images, (_MARGIN,) * 4).unfold(2, height, 1).unfold(3, width, 1)
    down, across = (uniforms[:, :2] * (2 * _MARGIN + 1)).long().clamp_(max=2 * _MARGIN).unbind(1)
    cropped = windows[torch.arange(len(images), device=images.device), :, down, across]
    return torch.where(uniforms[:, 2, None, None, None] < 0.5, cropped.flip(3), cropped)
