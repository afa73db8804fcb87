"""Random numbers with an address: seed, purpose, step and owner.

A stream keeps no history. Asking for the same address gives the same numbers, so a checkpoint
needs only the iteration, and a process can draw its own clients' numbers and skip the others.
"""

import hashlib
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from fedlangevin.kernels import steps

# NumPy's own distance between PCG streams: 2¹²⁸ over the golden ratio.
_STEP_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835
# This factor maps any int32 strictly inside (−1, 1), also after rounding to float32.
_INT32_TO_OPEN_UNIT = (1 - 2.0**-24) * 2.0**-31
# For so few numbers a step, a call's overhead dominates, so a block of steps is drawn at once.
_FEW_NUMBERS, _BLOCK = 1024, 64
_MOST_FOR_ALL = 2**26
"""An accelerator draws up to so many numbers for all owners, to keep only its own owners' part."""
_CPU = torch.device("cpu")
_GLOBAL_GENERATOR = threading.RLock()


def derive(*key: object) -> int:
    """Return a 63-bit seed that depends on every part of the key."""
    digest = hashlib.sha256("/".join(map(str, key)).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def generator(seed: int, purpose: str) -> np.random.Generator:
    """Return a NumPy generator for work that is done once, such as a split."""
    return np.random.default_rng(derive(seed, purpose))


@contextmanager
def seeded_globally(seed: int, device: torch.device = _CPU) -> Iterator[None]:
    """Seed torch's global generator, for modules that take no other, and put it back after."""
    accelerated = device.type in ("cuda", "mps")
    devices, kind = ([device], device.type) if accelerated else ([], "cuda")
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices, device_type=kind):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        elif device.type == "mps":
            torch.mps.manual_seed(seed)
        yield


class Stream:
    """The random numbers for one purpose. Of `owners` clients, this process draws for `local`.

    Each kind of accelerator has its own generator, and so its own numbers. Those that are drawn
    `on_host` are the same on every device. On an accelerator, a very large draw for only some of
    the owners has other numbers than their part of a draw for all.
    """

    def __init__(
        self,
        seed: int,
        purpose: str,
        owners: int = 1,
        local: range = range(1),
        *,
        on_host: bool = False,
    ) -> None:
        self._seed, self._on_host = derive(seed, purpose), on_host
        self._owners = owners
        self._local = local
        self._bits = np.random.PCG64DXSM(self._seed)
        self._position = 0
        self._block_key: tuple[object, ...] = ()

    def words(self, step: int, count: int) -> np.ndarray:
        """Return this step's random uint64, `[local owners, count]`."""
        self._go_to(step, count)
        self._position += len(self._local) * count
        return self._bits.random_raw((len(self._local), count))

    def uniform(self, step: int, *shape: int) -> np.ndarray:
        """Return uniform float64 in [0, 1) on the host, `[local owners, *shape]`."""
        mantissas = self.words(step, math.prod(shape)) >> np.uint64(11)
        return (mantissas * 2.0**-53).reshape(len(self._local), *shape)

    def coin(self, step: int, probability: float) -> bool:
        """Return True with the given probability."""
        return int(self.words(step, 1)[0, 0]) < probability * 2**64

    def uniform_like(self, step: int, like: Tensor) -> Tensor:
        """Return uniforms in (0, 1), `[chains, local owners, d]`.

        The chains, d, type and device are those of `like`.
        """
        return self._centred(step, len(like), like).add_(1).div_(2)

    def normal_like(self, step: int, like: Tensor) -> Tensor:
        """Return standard normals `[chains, local owners, d]`, drawn by the inverse CDF."""
        chains, d = like.shape[0], like.shape[-1]
        if chains * self._owners * d > _FEW_NUMBERS:
            return self._normal(step, chains, like)
        block, row = divmod(step, _BLOCK)
        if self._block_key != (key := (block, chains, d, like.dtype, like.device)):
            self._block = self._normal(block, _BLOCK * chains, like).split(chains)
            self._block_key = key
        return self._block[row].clone()

    def _go_to(self, step: int, words_an_owner: int) -> None:
        start = step * _STEP_STRIDE + self._local.start * words_an_owner
        self._bits.advance((start - self._position) % 2**128)
        self._position = start

    def _normal(self, step: int, rows: int, like: Tensor) -> Tensor:
        if like.is_cpu and steps.supports(
            result := like.new_empty(rows, len(self._local), like.shape[-1])
        ):
            self._go_to(step, (rows * like.shape[-1] + 1) // 2)
            steps.fill_with_normals(result, self._bits, _INT32_TO_OPEN_UNIT)
            return result
        return self._centred(step, rows, like).erfinv_().mul_(math.sqrt(2))

    def _centred(self, step: int, rows: int, like: Tensor) -> Tensor:
        """Return uniforms in (−1, 1), `[rows, local owners, d]`."""
        shape = (rows, like.shape[-1])
        integers = self._int32(step, shape, like.device).transpose(0, 1)
        floats = integers.to(like.dtype, memory_format=torch.contiguous_format)
        return floats.mul_(_INT32_TO_OPEN_UNIT)

    def _int32(self, step: int, shape: Sequence[int], device: torch.device) -> Tensor:
        if device.type == "cpu" or self._on_host:
            count = math.prod(shape)
            halves = self.words(step, (count + 1) // 2).view(np.int32)[:, :count]
            return torch.from_numpy(halves).unflatten(1, shape).to(device)
        source = torch.Generator(device if device.type in ("cuda", "mps") else _CPU)

        def draw(owners: int, *key: int) -> Tensor:
            source.manual_seed(derive(self._seed, step, *key))
            size = (owners, *shape)
            return torch.randint(
                -(2**31), 2**31 - 1, size, generator=source, dtype=torch.int32, device=device
            )

        # An accelerator's generator cannot skip to an owner, so one launch must draw for all.
        if len(self._local) == self._owners or self._owners * math.prod(shape) <= _MOST_FOR_ALL:
            return draw(self._owners)[self._local.start : self._local.stop]
        return torch.cat([draw(1, owner) for owner in self._local])


def secret_words(key: bytes, nonce: int, count: int) -> np.ndarray:
    """Return random uint64 from ChaCha20, for what others must not be able to predict."""
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

    cipher = Cipher(algorithms.ChaCha20(key, bytes(4) + nonce.to_bytes(12, "little")), None)
    return np.frombuffer(cipher.encryptor().update(bytes(8 * count)), "<u8")


def secret_normals(key: bytes, nonce: int, count: int) -> Tensor:
    """Return unpredictable standard normals in float64, which reach ±9.1.

    Of each random word, one bit gives the sign, and 63 give the tail probability.
    """
    words = secret_words(key, nonce, count)
    tails = torch.from_numpy(((words >> np.uint64(1)) + 0.5) * 2.0**-64)
    return torch.special.ndtri(tails) * torch.from_numpy(1.0 - 2.0 * (words & np.uint64(1)))
