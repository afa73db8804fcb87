"""From inputs and labels as the user held them to the tensors that a run samples on.

An encoding is plain data, kept in the run folder, so that new inputs take the same way.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.images import PixelScale
from fedlangevin.data.text import as_words
from fedlangevin.errors import InputError, first_line


def as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        if values.is_nested:
            raise InputError("A nested tensor has no fixed shape: give a list, and a collate_fn.")
        return values.detach().cpu().to_dense().as_subclass(Tensor)
    try:
        array = np.array(values)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if array.dtype.kind == "u" and array.itemsize > 1:
            array = array.astype(np.int64)
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Expected an array of numbers ({first_line(error)}). Sequences of unequal length need "
            "a collate_fn."
        ) from error


@dataclass(frozen=True)
class Encoding:
    """The plain encoding: inputs of one shape, used as they are."""

    kind: ClassVar[str] = "plain"
    shape: tuple[int, ...]
    dtype: str

    @classmethod
    def like(cls, inputs: Tensor) -> "Encoding":
        return cls(tuple(inputs.shape[1:]), str(inputs.dtype).removeprefix("torch."))

    @classmethod
    def from_json(cls, description: dict[str, Any]) -> "Encoding":
        return cls(**{key: value for key, value in description.items() if key != "kind"})

    @property
    def pixels(self) -> PixelScale | None:
        return None

    @property
    def feature_names(self) -> list[str]:
        return [f"x{index}" for index in range(int(np.prod(self.shape)))]

    @property
    def feature_units(self) -> list[float]:
        """For each feature, the change in the user's units that the model sees as a change of 1."""
        return [1.0] * len(self.feature_names)

    def encode(self, inputs: Any) -> Tensor:
        original = self._fitting(as_tensor(inputs))
        encoded = original.to(self.blank().dtype)
        if not encoded.is_floating_point() and not torch.equal(
            encoded.to(original.dtype), original
        ):
            raise InputError(
                f"These inputs do not fit in {self.dtype}, the type of the training inputs. "
                "Save all inputs as floats."
            )
        return encoded

    def encode_in_graph(self, inputs: Tensor) -> Tensor:
        """Return what `encode` gives, by operations that autograd and `torch.export` can follow."""
        return inputs

    def example(self, count: int) -> Any:
        """Return made-up inputs, as `encode_in_graph` takes them."""
        return self.made_up(np.random.default_rng(0), count)

    def blank(self) -> Tensor:
        """Return one input of zeros."""
        return torch.zeros((1, *self.shape), dtype=getattr(torch, self.dtype))

    def made_up(self, random: np.random.Generator, count: int) -> Tensor:
        """Return synthetic inputs. Floats lie below 1, since a model may take some for indices."""
        blank = self.blank()
        if self.pixels is None and not blank.is_floating_point():
            return blank.repeat_interleave(count, 0)
        return torch.from_numpy(random.random((count, *self.shape)) * 256 ** bool(self.pixels)).to(
            blank
        )

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}

    def _fitting(self, tensor: Tensor) -> Tensor:
        if tensor.shape[1:] != tuple(self.shape) or not len(tensor):
            raise InputError(
                f"The inputs have shape {list(tensor.shape)}, but this run takes "
                f"{['examples', *self.shape]}. Give them as the training data held them."
            )
        return tensor


@dataclass(frozen=True)
class ImageEncoding(Encoding):
    """Pixels from 0 to 255: `[n, height, width]`, or with channels last or first."""

    kind = "image"
    mean: tuple[float, ...] = (0.5,)
    std: tuple[float, ...] = (0.25,)

    @property
    def pixels(self) -> PixelScale:
        return PixelScale(tuple(self.mean), tuple(self.std))

    def encode(self, inputs: Any) -> Tensor:
        images = as_tensor(inputs)
        if images.dtype != torch.uint8 and not torch.equal(images, images.byte().to(images.dtype)):
            raise InputError(
                "This run takes pixels as whole numbers from 0 to 255, and scales them itself. "
                "Give the images unscaled."
            )
        return self._fitting(ImageEncoding.encode_in_graph(self, images)).byte().contiguous()

    def encode_in_graph(self, inputs: Tensor) -> Tensor:
        if inputs.ndim == 3:
            return inputs[:, None]
        is_last = inputs.ndim == 4 and inputs.shape[1:] != tuple(self.shape)
        return inputs.permute(0, 3, 1, 2) if is_last else inputs


@dataclass(frozen=True)
class DigitsEncoding(ImageEncoding):
    """scikit-learn's digits, 8×8 or 64 counts from 0 to 16, enlarged to look like MNIST."""

    kind = "digits"

    def encode(self, inputs: Any) -> Tensor:
        return super().encode(self.encode_in_graph(as_tensor(inputs)))

    def encode_in_graph(self, inputs: Tensor) -> Tensor:
        if inputs.shape[1:] not in ((64,), (8, 8), (1, 8, 8)):
            return super().encode_in_graph(inputs)
        small = inputs.reshape(-1, 1, 8, 8).float() * (255 / 16)
        large = torch.nn.functional.interpolate(small, tuple(self.shape[1:]), mode="bilinear")
        # Rounding has no slope, so the gradient passes it by.
        return large.detach().round().clamp(0, 255) + (large - large.detach())

    def example(self, count: int) -> Any:
        return torch.arange(64.0 * count).view(count, 8, 8) % 17


@dataclass(frozen=True)
class StandardisedEncoding(Encoding):
    """Named features, each with its centre subtracted and then divided by its scale."""

    kind = "standardised"
    names: tuple[str, ...] = ()
    centres: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()

    @property
    def feature_names(self) -> list[str]:
        return list(self.names)

    @property
    def feature_units(self) -> list[float]:
        return list(self.scales)

    def encode(self, inputs: Any) -> Tensor:
        return self.encode_in_graph(self._fitting(as_tensor(inputs)))

    def encode_in_graph(self, inputs: Tensor) -> Tensor:
        values = inputs.double()
        centres, scales = (values.new_tensor(v) for v in (self.centres, self.scales))
        return ((values - centres) / scales).to(self.blank().dtype)


def classes_in(targets: Iterable[Any]) -> list[str] | None:
    return sorted({str(word) for y in targets if is_text(y) for word in as_words(y).flat}) or None


def numbered(targets: Any, classes: Sequence[str] | None) -> Tensor:
    """Return the targets as a tensor, with text labels replaced by their places in `classes`."""
    if not is_text(targets):
        return as_tensor(targets)
    words, places = np.unique(as_words(targets), return_inverse=True)
    if unknown := [str(word) for word in words if word not in (classes or ())]:
        raise InputError(f"The label {unknown[0]!r} is none of this run's classes: correct it.")
    numbers = torch.tensor([(classes or []).index(word) for word in words])
    return numbers[places].view(np.shape(targets))


def is_text(targets: Any) -> bool:
    if isinstance(targets, Tensor):
        return False
    are_words = [isinstance(value, str | bytes) for value in np.asarray(targets, object).flat]
    if any(are_words) and not all(are_words):
        raise InputError("Some labels are text, and others missing or numbers: make them all text.")
    return any(are_words)
