"""The network of Flower's `niid_bench` baseline, for `scripts/reproduce flower`."""

from torch import nn


def cnn() -> nn.Module:
    """Return LeNet5 for 28×28 images, without padding."""
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(256, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )
