"""A data set that a finished run is asked about from Python, with its labels or without."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from fedlangevin.data.encoding import Encoding
from fedlangevin.data.fields import Fields
from fedlangevin.data.forms import Collate, Columns, as_part, labelled
from fedlangevin.data.loading import Loader, Pair
from fedlangevin.data.streamed import MOST_KEPT_BYTES, Streamed, pieces
from fedlangevin.data.survey import suited_to_its_collation, survey
from fedlangevin.data.trees import TreeEncoding


def read_asked(data: Any, encoding: Encoding, collate_fn: Collate | None) -> Pair:
    """The encoded inputs; and the targets, or None."""
    if isinstance(data, list) and not isinstance(data[0], tuple | Mapping):
        data = [(example, 0) for example in data]  # The collate_fn expects a target with each.
    part = as_part(data, "The data", collate_fn, partial(_with_or_without_targets, encoding))
    if isinstance(part.collate, Columns) and not isinstance(encoding, TreeEncoding):
        return encoding.encode(part.collate.inputs), part.collate.targets
    inputs = Streamed(Loader([part]), np.arange(len(part.rows)), encoding)
    if isinstance(encoding, TreeEncoding):
        inputs = suited_to_its_collation(inputs, encoding.is_ragged)
    inputs, (targets,), _ = survey(inputs)
    if inputs.is_tree or len(inputs) * encoding.blank().nbytes > MOST_KEPT_BYTES:
        return inputs, targets
    return torch.cat(list(pieces(inputs, 256))), targets


def _with_or_without_targets(encoding: Encoding, batch: Any) -> Pair:
    if isinstance(batch, Mapping):
        return labelled(batch) if batch.keys() & {"label", "labels"} else (dict(batch), None)
    if type(batch) not in (list, tuple):
        return batch, None
    is_tuple = encoding.names is None if isinstance(encoding, Fields) else False
    if (is_tuple or getattr(encoding, "is_tuple", False)) and type(batch[0]) not in (list, tuple):
        return tuple(batch), None
    return (batch[0], None) if len(batch) == 1 else labelled(batch)
