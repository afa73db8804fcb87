"""Every kind of encoding, so that a run folder can name its one."""

from typing import Any

from fedlangevin.data.encoding import DigitsEncoding, Encoding, ImageEncoding, StandardisedEncoding
from fedlangevin.data.fields import Fields
from fedlangevin.data.tables.encoding import TableEncoding
from fedlangevin.data.trees import TreeEncoding

_KINDS = (
    Encoding,
    ImageEncoding,
    DigitsEncoding,
    StandardisedEncoding,
    TableEncoding,
    Fields,
    TreeEncoding,
)


def from_json(description: dict[str, Any]) -> Encoding:
    fields = {key: value for key, value in description.items() if key != "kind"}
    return {kind.kind: kind for kind in _KINDS}[description["kind"]](**fields)
