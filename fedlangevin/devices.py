"""The hardware that a run uses."""

import ctypes
import functools
import logging
import os
import platform
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from fedlangevin.config.settings import DEVICE
from fedlangevin.errors import InputError, first_line

log = logging.getLogger(__name__)

_NVIDIA_CARDS = Path("/proc/driver/nvidia/gpus")


def choose_device(name: str, turn: int = 0) -> torch.device:
    """Return the device that `name` asks for, where `auto` prefers CUDA.

    The ranks of a machine get a GPU each, and so do jobs that run side by side, by their `turn`.
    """
    DEVICE.check("device", name)
    if name == "cpu":
        return torch.device("cpu")
    if name == "mps":
        if not torch.backends.mps.is_available():
            raise InputError("device=mps is not available on this machine: use device=auto.")
        return torch.device("mps")
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK") or turn % max(gpus, 1))
    fault = _fault_of(index) if index < gpus else None if gpus else _why_no_card()
    if name == "auto" and (fault or not gpus):
        if fault:
            _warn_once(f"{fault} This run uses the CPU; device=cpu says so without this warning.")
        return torch.device("cpu")
    if fault:
        raise InputError(f"device={name} cannot be used. {fault}")
    if index >= gpus:
        raise InputError(
            f"device={name} needs GPU {index}, but torch sees {gpus} CUDA device(s). "
            "Use device=cpu, or check the driver and CUDA_VISIBLE_DEVICES."
        )
    # Deterministic algorithms need this, whoever turns them on. torch reads it only once, at the
    # first matrix product.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    return torch.device("cuda", index)


def _why_no_card() -> str | None:
    """Explain why torch sees no NVIDIA card; return None if there is none, or it is hidden."""
    is_there = any(_NVIDIA_CARDS.glob("*")) or shutil.which("nvidia-smi")
    if not is_there or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    if torch.version.cuda is None:
        return "This machine has NVIDIA's driver, but this torch has no CUDA: install one that has."
    return (
        f"This machine has NVIDIA's driver, but torch, built for CUDA {torch.version.cuda}, finds "
        "no card. Update the driver, or install a torch for the CUDA that nvidia-smi shows."
    )


def _fault_of(index: int) -> str | None:
    """Try one computation on this GPU, and return why it fails, or None if it works.

    torch also counts a card for which it has no kernels, and fails only when it launches one.
    """
    try:
        torch.ones(1, device=torch.device("cuda", index)).add_(1).item()
    except RuntimeError as error:
        return (
            f"torch cannot compute on GPU {index} ({first_line(error)}). Free the card, or install "
            "a torch that is built for it."
        )
    return None


@functools.cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def onto(data: Any, device: torch.device) -> Any:
    """Move examples to a device, as float32 if they are float64 and the device lacks that type.

    Such a device has a float32 model, which would round them anyway.
    """
    is_wide = isinstance(data, torch.Tensor) and data.dtype == torch.float64
    return (data.float() if is_wide and not has_float64(device) else data).to(device)


def received(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy a message's tensor to a device. Float64 stays on the host if the device lacks it."""
    stays = tensor.dtype == torch.float64 and not has_float64(device)
    return tensor.to("cpu" if stays else device, copy=True)


def uploaded(values: Sequence[float], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Return these numbers on a device, without waiting for its work as `new_tensor` would."""
    # MPS would read the host's memory later, when it may have been freed.
    return torch.tensor(values, dtype=dtype).to(device, non_blocking=device.type != "mps")


def product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Return `left @ right`, as an elementwise product if the inner size is 1.

    On CUDA, torch hands that case to Triton, which needs a compiler.
    """
    return left * right if left.shape[-1] == 1 else left @ right


def require_float64(device: torch.device, subject: str, remedy: str = "use device=cpu") -> None:
    if not has_float64(device):
        raise InputError(f"{subject} in float64, which {device.type} lacks: {remedy}.")


def warn_if_bfloat16_is_slow(device: torch.device) -> None:
    if device.type == "cuda":
        is_native = torch.cuda.get_device_capability(device) >= (8, 0)
    elif platform.machine().lower() in ("x86_64", "amd64"):
        is_native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    else:
        is_native = (
            torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
        )
    if device.type in ("cpu", "cuda") and not is_native:
        _warn_once(
            "This processor has no instructions for bfloat16, which makes it many times "
            "slower than float32. Use model.precision=full."
        )


@contextmanager
def full_float32() -> Iterator[None]:
    """Forbid TensorFloat-32 and bfloat16 in place of float32, whatever the user has allowed."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        # A model's own `cudnn.flags()` reads the older flag, and fails if the newer ones differ.
        with suppress(RuntimeError):  # The user has set the newer ones.
            if backends.cudnn.allow_tf32:
                stack.enter_context(_changed(backends.cudnn, "allow_tf32", False))
        if hasattr(backends, "fp32_precision"):  # From torch 2.9
            of_cuda = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
            for kind in (
                *of_cuda,
                backends.mkldnn.matmul,
                backends.mkldnn.conv,
                backends.mkldnn.rnn,
            ):
                if (before := kind.fp32_precision) not in ("ieee", "none"):
                    kind.fp32_precision = "ieee"
                    stack.callback(_put_back, kind, before)
        else:
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        yield


def _put_back(kind: Any, precision: str) -> None:
    """Restore a backend's precision. If it was inherited from a wider setting, it stays so."""
    kind.fp32_precision = "none"
    if kind.fp32_precision != precision:
        kind.fp32_precision = precision


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """Use torch's deterministic algorithms on a GPU, so that a seed gives the same draws.

    Otherwise racing sums, and cuDNN's choice of algorithm by timing, would differ between runs.
    """
    with ExitStack() as stack:
        if device.type != "cpu":
            stack.enter_context(_changed(torch.backends.cudnn, "benchmark", False))
        if device.type != "cpu" and not torch.are_deterministic_algorithms_enabled():
            stack.enter_context(
                _changed(torch.utils.deterministic, "fill_uninitialized_memory", False)
            )
            # A user's layer with no deterministic form gets torch's warning, and still runs.
            torch.use_deterministic_algorithms(True, warn_only=True)
            stack.callback(torch.use_deterministic_algorithms, False)
        yield


@contextmanager
def _changed(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def keep_freed_memory() -> None:
    """Ask glibc to reuse large blocks. Otherwise every step faults their pages in again.

    This holds for the whole process, so only the commands ask for it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**30), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)
