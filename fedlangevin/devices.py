"""From a device's name to a device that exists."""

import os

import torch

from fedlangevin import settings
from fedlangevin.errors import InputError


def choose_device(name: str, turn: int = 0) -> torch.device:
    """`auto` prefers CUDA. The ranks of a machine, or jobs by their `turn`, get a GPU each."""
    settings.check(device=name)
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "cpu" or (name == "auto" and not gpus):
        return torch.device("cpu")
    if name == "mps":
        if not torch.backends.mps.is_available():
            raise InputError("device=mps is not available on this machine: use device=auto.")
        return torch.device("mps")
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK") or turn % max(gpus, 1))
    if index >= gpus:
        raise InputError(
            f"device={name} needs GPU {index}, but torch sees {gpus} CUDA device(s). "
            "Use device=cpu, or check the driver and CUDA_VISIBLE_DEVICES."
        )
    return torch.device("cuda", index)
