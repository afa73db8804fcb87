"""Encodings of token sequences, which may have another length than those of the training data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.data.encoding import Encoding, as_tensor
from fedlangevin.data.trees import Fields
from fedlangevin.errors import InputError, first_line

IDS, MASK = "input_ids", "attention_mask"
IGNORED = -100
"""The label of a token that does not count, as in Hugging Face's models."""


@dataclass(frozen=True)
class Tokens(Encoding):
    """One tensor of token ids, `[examples, any length]`."""

    def encode(self, inputs: Any) -> Tensor:
        if isinstance(inputs, Mapping) and IDS in inputs:
            if MASK in inputs and not as_tensor(inputs[MASK]).all():
                raise InputError(f"This run had no {MASK}: give {IDS} without padding.")
            inputs = inputs[IDS]
        tensor = as_tensor(inputs)
        return Encoding((tensor.shape[-1:] or (1,))[-1:], self.dtype).encode(tensor)


@dataclass(frozen=True)
class TokenFields(Fields):
    """Several tensors with an entry for each token, such as the ids and the attention mask."""

    kind = "token fields"
    tokenizer: str | None = None
    """The model whose tokenizer has read the training text, and so reads new text."""

    def encode(self, inputs: Any) -> Tensor:
        if self.tokenizer and isinstance(inputs, list | tuple) and isinstance(inputs[0], str):
            options = {"padding": True, "truncation": True, "return_tensors": "pt"}
            inputs = tokenizer_of(self.tokenizer)(list(inputs), **options)
        if self.names is not None and IDS in self.names:
            inputs = self._completed(inputs if isinstance(inputs, Mapping) else {IDS: inputs})
        first = next(iter(inputs.values() if isinstance(inputs, Mapping) else inputs), None)
        return self._of_length((as_tensor(first).shape[-1:] or (1,))[0]).encode(inputs)

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        return rows.chunk(len(self.parts), 1)

    def feed(self, module: nn.Module, rows: Tensor, floats: torch.dtype) -> Any:
        return self._of_length(rows.shape[1] // len(self.parts)).feed(module, rows, floats)

    def _completed(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return the inputs with a mask if they lack it, and without a tokenizer's spare fields."""
        names, ids = self.names or (), as_tensor(inputs.get(IDS, ()))
        usual = {MASK: torch.ones_like(ids), "token_type_ids": torch.zeros_like(ids)}
        return {
            name: values
            for name, values in (usual | dict(inputs)).items()
            if name in names or name not in usual or not as_tensor(values).equal(usual[name])
        }

    def _of_length(self, length: int) -> Fields:
        parts = [Encoding((length,), part.dtype) for part in self.parts]
        return Fields((length * len(parts),), self.dtype, self.names, parts)


def of_any_length(encoding: Encoding) -> Encoding:
    """Return the encoding for sequences of any length, if its inputs can be tokens."""
    if type(encoding) is Fields:
        is_even = len({tuple(part.shape) for part in encoding.parts}) == 1
        if is_even and len(encoding.parts[0].shape) == 1:
            return TokenFields(encoding.shape, encoding.dtype, encoding.names, encoding.parts)
    elif type(encoding) is Encoding and len(encoding.shape) == 1 and "int" in encoding.dtype:
        return Tokens(encoding.shape, encoding.dtype)
    return encoding


@cache
def tokenizer_of(name: str) -> Any:
    """Return a pretrained model's tokenizer, which pads on the right."""
    try:
        from transformers import AutoTokenizer
    except ImportError as error:
        raise InputError("Text needs transformers: install the `pretrained` extra.") from error
    try:
        tokenizer = AutoTokenizer.from_pretrained(
            name, padding_side="right", trust_remote_code=False
        )
    except Exception as error:  # transformers and the hub's client have errors of many kinds.
        raise unloadable(name, error) from error
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return tokenizer


def unloadable(name: str, error: Exception) -> InputError:
    return InputError(
        f"Cannot load model.name={name} ({first_line(error)}). Give a folder, or a model on "
        "Hugging Face's hub, and check that the hub can be reached or has been before."
    )
