"""Test images as a model might meet them later."""

import torch
from torch import Tensor

_DEGREES = 30
_NOISE_STD = 64
"""Of the pixels' 255."""


def shifted(images: Tensor) -> dict[str, Tensor]:
    from torchvision.transforms import InterpolationMode
    from torchvision.transforms.functional import rotate

    noise = torch.randn(images.shape, generator=torch.Generator().manual_seed(0))
    return {
        "rotated": rotate(images, _DEGREES, InterpolationMode.BILINEAR),
        "noisy": noise.mul_(_NOISE_STD).add_(images).round_().clamp_(0, 255).byte(),
    }
