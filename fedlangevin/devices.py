"""The hardware that a run uses."""

import ctypes
import os
import platform

import torch

from fedlangevin.errors import InputError
from fedlangevin.settings import DEVICE


def choose_device(name: str, turn: int = 0) -> torch.device:
    """`auto` prefers CUDA. The ranks of a machine, or jobs by their `turn`, get a GPU each."""
    DEVICE.check("device", name)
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


def keep_freed_memory() -> None:
    """Ask glibc to reuse large blocks. Otherwise every step faults their pages in again.

    This holds for the whole process, so only the commands ask for it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**30), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)
