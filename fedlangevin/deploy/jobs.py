"""A run's specification as the job that the server and every site are given."""

import hashlib
import json
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from fedlangevin import records
from fedlangevin.config.adapters import ADAPTERS
from fedlangevin.config.settings import Record
from fedlangevin.errors import InputError
from fedlangevin.models import specification

# A site knows only the tasks and the targets whose modules it has imported.
from fedlangevin.regression import target  # noqa: F401
from fedlangevin.runs import feasibility, job  # noqa: F401
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.spec import RunSpec
from fedlangevin.runs.warm_starts import kronecker  # noqa: F401
from fedlangevin.samplers.runtime.stepwise import is_stepwise

_SOURCE = "weights:"


def deployable(spec: RunSpec, sites: dict[str, str]) -> RunSpec:
    """Return the spec with these sites. Refuse a run that needs the data in one place."""
    name, warm_start = type(spec.sampler).__name__, spec.warm_start
    if spec.sampler.pools_data or warm_start.pools_data:
        what = name if spec.sampler.pools_data else f"warm_start={warm_start.name}"
        raise InputError(f"{what} pools the data, so it cannot be deployed: use a federated one.")
    if is_stepwise(spec.sampler) or not spec.sampler.scales_out:
        raise InputError(
            f"{name} has no sides for a server and its sites: make it a FederatedSampler."
        )
    if spec.ensemble or getattr(spec.target, "reference", None):
        raise InputError(
            "The ensemble and a reference need the data in one place: leave them out of a "
            "deployed run."
        )
    spec.attendance.least_of(len(sites))
    feasibility.check_private_data(spec)
    feasibility.check_masking(spec, len(sites))
    if getattr(warm_start, "cache", None):  # It is a path on this machine.
        warm_start = replace(warm_start, cache=None)  # type: ignore[call-arg]
    return replace(spec, sites=sites, warm_start=warm_start)


def imports_of(spec: RunSpec) -> list[str]:
    """Return the user's own code and weights, which the server and the sites must trust."""
    kind, model = (
        type(spec.sampler),
        spec.target.model if isinstance(spec.target, NetworkTarget) else {},
    )
    layers = specification.targets(getattr(model, "layers", model))
    own = {
        name
        for name in layers - specification.BUILT_IN - {specification.SEQUENCE}
        if not re.fullmatch(r"torch\.nn\.[A-Z]\w*", name)
    }
    own |= _sources_in(getattr(model, "layers", model))
    is_ours = kind.__module__.startswith("fedlangevin.samplers.")
    return sorted(own if is_ours else {*own, f"{kind.__module__}.{kind.__qualname__}"})


def _sources_in(described: Any) -> set[str]:
    """Return the folders and repositories from which a model would load, beyond timm's own list."""
    if not isinstance(described, list | dict):
        return set()
    parts = described.values() if isinstance(described, dict) else described
    found = set[str]().union(*map(_sources_in, parts))
    kind = described.get("_target_") if isinstance(described, dict) else None
    if isinstance(described, dict) and kind in (specification.TIMM, specification.HUGGINGFACE):
        name = str(described.get("name", "distilbert/distilgpt2" * (kind != specification.TIMM)))
        if kind != specification.TIMM or not re.fullmatch(r"[\w.-]*", name):
            found.add(_SOURCE + name)
    return found


def to_bytes(spec: RunSpec) -> bytes:
    tensors: records.Tensors = {}
    try:
        content = records.split(spec, tensors, "job")
    except TypeError as error:
        raise InputError(
            f"A setting cannot travel to the sites ({error}). Give numbers, text and tensors."
        ) from error
    return records.pack(tensors, {"imports": imports_of(spec), "content": content})


def from_bytes(content: bytes, trusted: Collection[str]) -> RunSpec:
    """Decode a job. Refuse one that imports code which is not `trusted`."""
    tensors, plain = records.unpack(content)
    _refuse_untrusted(plain["imports"], trusted)
    for name in plain["imports"]:
        if not name.startswith(_SOURCE):
            specification.resolve(name)
    is_current = Record.name_of(RunSpec) in plain["content"]
    kind_named = Record.kind_named if is_current else ADAPTERS.former_kind_named
    spec = records.join(plain["content"], tensors, kind_named)
    _refuse_untrusted(imports_of(spec), trusted)
    return deployable(spec, spec.sites)


def digest_of(spec: RunSpec) -> str:
    """Return the digest of all that a site will execute, which is what a steward approves."""
    return "sha256:" + hashlib.sha256(to_bytes(replace(spec, origin={}))).hexdigest()


def readable(spec: RunSpec) -> str:
    """Return the job's sites, imports and settings as JSON, for a steward to read."""
    study = {"sites": list(spec.sites), "imports": imports_of(spec), "settings": spec.origin}
    return json.dumps(study, indent=1)


def _refuse_untrusted(imports: list[str], trusted: Collection[str]) -> None:
    if unknown := [name for name in imports if name not in trusted]:
        need = "is imported only if you ask: install it, and"
        if unknown[0].startswith(_SOURCE):
            need = "is a folder or a repository, and is opened only if you ask:"
        raise InputError(f"This job runs {unknown[0]}, which {need} add --trust {unknown[0]}.")
