"""The user's own text: a file or a folder for each client, or JSON Lines with a client's field."""

import json
import logging
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from fedlangevin.data.class_numbers import in_numeric_order
from fedlangevin.data.dataset import Dataset, Examples
from fedlangevin.data.encoding import Encoding
from fedlangevin.data.partitions import hold_out, tidy_sites
from fedlangevin.data.sequences import IDS, IGNORED, MASK, TokenFields, tokenizer_of
from fedlangevin.errors import InputError
from fedlangevin.randomness import generator

log = logging.getLogger(__name__)

_SUFFIXES = (".txt", ".md", ".text")


class Document(NamedTuple):
    client: str | None
    text: str
    label: str | None = None


def text(
    tokenizer: str,
    root: str,
    file: str | None = None,
    text_column: str = "text",
    client_column: str | None = None,
    target: str | None = None,
    length: int = 128,
    encoding: str | None = None,
    test_fraction: float = 0.2,
    seed: int = 0,
) -> Dataset:
    """Read and tokenise text: for the class in the field `target`, or else for its next tokens."""
    if file is None and target is not None:
        raise InputError("data.target is a field of JSON Lines: add data.file=FILE.jsonl.")
    if file is None:
        documents = _of_folder(Path(root), encoding)
    else:
        documents = _of_json_lines(Path(file), text_column, client_column, target, encoding)
    split = tokenizer_of(tokenizer)
    if length > split.model_max_length:
        raise InputError(f"This model reads {split.model_max_length} tokens: lower data.length.")
    texts, classes = [document.text for document in documents], None
    if target is None:
        rows, clients = _blocks(split, documents, length)
    else:
        rows = split(texts, truncation=True, max_length=length)[IDS]
        clients = [document.client for document in documents]
        if full := sum(len(row) == length for row in rows):
            log.info("%d of %d texts are cut at data.length=%d tokens.", full, len(rows), length)
    padded = split.pad({IDS: rows}, return_tensors="pt", return_attention_mask=True)
    inputs = {name: padded[name] for name in (MASK, IDS)}
    if target is None:
        labels = inputs[IDS].masked_fill(inputs[MASK] == 0, IGNORED)
    else:
        classes = in_numeric_order(sorted({str(document.label) for document in documents}))
        if len(classes) < 2:
            raise InputError(f"The field {target!r} has one value. Choose another data.target.")
        number_of = {name: number for number, name in enumerate(classes)}
        labels = torch.tensor([number_of[str(document.label)] for document in documents])
    width = inputs[IDS].shape[1]
    fields = TokenFields(
        (2 * width,), "int64", [MASK, IDS], [Encoding((width,), "int64")] * 2, tokenizer
    )
    examples = Examples(fields.encode(inputs), labels)
    sites = None if None in clients else tidy_sites(np.array(clients))
    kept, held = hold_out(len(examples), test_fraction, generator(seed, "test split"))
    test = examples[held] if sites is None else examples[held].owned_by(sites[held])
    return Dataset(examples, test, fields, classes, None, sites).training_on(kept)


def _blocks(
    tokenizer: Any, documents: list[Document], length: int
) -> tuple[list[list[int]], list[str | None]]:
    """Join each client's documents, each with an end mark, and cut them into blocks."""
    by_client = defaultdict[str | None, list[int]](list)
    end = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
    each = tokenizer([document.text for document in documents], verbose=False)[IDS]
    for document, tokens in zip(documents, each, strict=True):
        by_client[document.client] += tokens + end
    # A block of one token has no next one.
    found = [
        (tokens[first : first + length], client)
        for client, tokens in by_client.items()
        for first in range(0, len(tokens) - 1, length)
    ]
    return [block for block, _ in found], [client for _, client in found]


def _of_folder(root: Path, encoding: str | None) -> list[Document]:
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Check data.root, or give data.file.")
    documents, others = [], []
    for path in sorted(filter(Path.is_file, root.rglob("*"))):
        parts = path.relative_to(root).parts
        if any(part.startswith((".", "__MACOSX")) for part in parts):
            continue
        if path.suffix.lower() not in _SUFFIXES or not (content := _read(path, encoding)).strip():
            others.append(path)
        else:
            documents.append(Document(parts[0] if parts[1:] else path.stem, content))
    if not documents:
        raise InputError(
            f"{root} has no text. Give it a .txt file, or a folder of them, for each client; or "
            "give JSON Lines as data.file."
        )
    if others:
        log.warning(
            "%d file(s), such as %s, are empty or not .txt, and are left out.",
            len(others),
            others[0],
        )
    return documents


def _of_json_lines(
    path: Path, text_field: str, client_field: str | None, target: str | None, encoding: str | None
) -> list[Document]:
    documents: list[Document] = []
    for number, line in enumerate(_read(path, encoding).split("\n"), 1):
        if not line.strip():
            continue
        place = f"{path}, line {number}"
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(f"{place} is no JSON object. Save one object on each line.")
        if not documents and client_field is None and "client" in record:
            client_field = "client"
        named = {"client_column": client_field, "text_column": text_field, "target": target}
        values: list[Any] = [
            name and _field(record, name, key, place) for key, name in named.items()
        ]
        documents.append(Document(*values))
    if not documents:
        raise InputError(f"{path} is empty. Save one JSON object on each line.")
    return documents


def _field(record: dict[str, Any], name: str, setting: str, place: str) -> str:
    value = record.get(name)
    if isinstance(value, float) and value.is_integer():  # pandas writes 1 as 1.0 beside a gap.
        value = int(value)
    if not isinstance(value, str | int) or not str(value).strip():
        raise InputError(
            f"{place} has no text in the field {name!r}; its fields are {', '.join(record)}. Fill "
            f"it in, or name another as data.{setting}."
        )
    if any("\ud800" <= character <= "\udfff" for character in str(value)):
        raise InputError(f"{place} has half of a character, as a cut emoji leaves. Correct it.")
    return str(value) if setting == "text_column" else str(value).strip()


def _read(path: Path, encoding: str | None) -> str:
    try:
        content = path.read_text(encoding or "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (UnicodeError, LookupError):
        content = "\0"
    if "\0" in content:
        raise InputError(
            f"{path} is not {encoding or 'UTF-8'} text. Save it as UTF-8, or name its encoding as "
            "data.encoding."
        )
    return content
