"""Weights from outside the run."""

import pickle
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from fedlangevin.data.dataset import refuse_not_finite
from fedlangevin.errors import InputError
from fedlangevin.potentials.model import FlatModel
from fedlangevin.records import Tensors, under
from fedlangevin.runs.storage import files, frozen
from fedlangevin.runs.storage.folder import RunFolder


def read_weights(path: Path, model: FlatModel | None, chain: int) -> tuple[Tensor, Tensor]:
    """A chain's parameters and statistics. What the model keeps fixed is loaded into it."""
    if model is None:
        raise InputError(
            "Gaussian clients have no model to load weights into: use warm_start=none."
        )
    if not path.exists():
        raise InputError(f"warm_start.file={path} does not exist. Check the path.")
    state = _last_draw(RunFolder(path), model, chain) if path.is_dir() else _state_dict(path)
    for name, held in model.named_tensors.items():
        if name not in state and not name.endswith("num_batches_tracked"):
            raise InputError(f"{path} has no {name!r}: give weights of the model that is sampled.")
        if name in state and state[name].shape != held.shape:
            raise InputError(
                f"{name!r} has shape {list(state[name].shape)} in {path}, but {list(held.shape)} "
                "in the model: give weights of the model that is sampled."
            )
    if extra := sorted(state.keys() - model.named_tensors.keys() - model.parameters.shapes.keys()):
        raise InputError(f"{path} has {extra[0]!r}, which the model lacks: choose the right model.")
    x, statistics = model.flatten(state)
    refuse_not_finite(x, f"{path}: the weight")
    model.load_fixed({name: state[name] for name in model.fixed_state() if name in state})
    return x, statistics


def _last_draw(folder: RunFolder, model: FlatModel, chain: int) -> Tensors:
    shapes = model.parameters.to_json()
    if list(folder.record().get("parameters", {}).items()) != list(shapes.items()):
        raise InputError(f"The run {folder.path} sampled another model: choose the same one.")
    frozen.check(model, folder.record())
    last = folder.draws.last_shard()
    chain %= len(last["x"])
    fixed = under("fixed.", files.read_tensors(folder.start_file)[0])
    x = last["x"][chain, -1]
    return model.parameters.unflatten(x) | model.state_dict(x, last["statistics"][chain]) | fixed


def _state_dict(path: Path) -> Mapping[str, Tensor]:
    if path.suffix == ".safetensors":
        return files.read_tensors(path)[0]
    remedy = "Save it with torch.save(model.state_dict(), path), or as safetensors."
    try:
        # This reader builds tensors and containers only: it calls nothing that the file names.
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError) as error:
        raise InputError(f"{path} is damaged, or holds more than tensors. {remedy}") from error
    if not isinstance(state, Mapping) or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(f"{path} is not a plain state_dict. {remedy}")
    return state
