"""Hugging Face's pretrained models of text, with low-rank adapters (Hu et al., 2022)."""

import copy
import warnings
from functools import lru_cache
from typing import Any

import torch
from torch import nn

from fedlangevin.config.settings import COUNT
from fedlangevin.data.sequences import unloadable
from fedlangevin.errors import InputError, first_line
from fedlangevin.randomness import seeded_globally

_SPREAD_OF_NEW_WEIGHTS = 0.02


def huggingface(
    outputs: int = 0,
    name: str = "distilbert/distilgpt2",
    lora_rank: int = 4,
    lora_targets: list[str] | None = None,
) -> nn.Module:
    """A pretrained model of text with LoRA adapters, and with dropout off.

    Args:
        outputs: The number of classes of a classifier, which gets a new head. With fewer than two,
            the model is a causal one, which predicts each next token.
        name: The model's name on Hugging Face's hub, or its folder.
        lora_rank: The rank of each adapter.
        lora_targets: The names of the layers to adapt; by default PEFT's choice for the model.

    Returns:
        A PEFT model, in which only the adapters and a classifier's head are trainable.
    """
    COUNT.check("model.lora_rank", lora_rank)
    try:
        import peft
    except ImportError as error:
        raise InputError("model=huggingface needs peft: install the `pretrained` extra.") from error
    pretrained, new = _loaded(name, outputs if outputs > 1 else 0)
    # Every chain's copy has parameters of its own, over the one memory of the pretrained weights.
    shared = {
        id(weight): nn.Parameter(weight.data, requires_grad=False)
        for key, weight in pretrained.named_parameters()
        if key not in new
    }
    model = copy.deepcopy(pretrained, shared)
    for key in sorted(new & dict(model.named_parameters()).keys()):
        if (weight := model.get_parameter(key)).ndim > 1:
            nn.init.normal_(weight, std=_SPREAD_OF_NEW_WEIGHTS)
    adapters = peft.LoraConfig(
        task_type="SEQ_CLS" if outputs > 1 else "CAUSAL_LM",
        r=lora_rank,
        target_modules=lora_targets,
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fan_in_fan_out")  # PEFT corrects that by itself.
            return peft.get_peft_model(model, adapters).eval()
    except ValueError as error:
        raise InputError(
            f"PEFT cannot adapt {name} ({first_line(error)}). Name its layers, as in "
            "model.lora_targets=[q_proj,v_proj]."
        ) from error


@lru_cache(1)
def _loaded(name: str, classes: int) -> tuple[Any, set[str]]:
    """Return the pretrained model, and the names of the weights that its files do not have."""
    import transformers

    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()  # It would report the new head as a fault.
    options = {"output_loading_info": True, "trust_remote_code": False}
    kind: Any = transformers.AutoModelForCausalLM
    if classes:
        kind = transformers.AutoModelForSequenceClassification
        options |= {"num_labels": classes, "ignore_mismatched_sizes": True}  # type: ignore[dict-item]
    try:
        with seeded_globally(0):
            model, report = kind.from_pretrained(name, **options)
    except Exception as error:  # transformers and the hub's client have errors of many kinds.
        raise unloadable(name, error) from error
    finally:
        transformers.logging.set_verbosity(verbosity)
    config = model.config
    if not classes and not getattr(config, "is_decoder", True) and _is_masked_model(config):
        raise InputError(
            f"{name} does not predict the next token. For a classifier, name the labels' field as "
            "data.target; otherwise choose a causal model."
        )
    config.use_cache = False
    if getattr(config, "pad_token_id", None) is None and classes:  # It finds a text's end by that.
        config.pad_token_id = config.eos_token_id
    resized = (key if isinstance(key, str) else key[0] for key in report["mismatched_keys"])
    return model.to(torch.float32), {*report["missing_keys"], *resized}


def _is_masked_model(config: Any) -> bool:
    from transformers import MODEL_FOR_MASKED_LM_MAPPING

    return type(config) in MODEL_FOR_MASKED_LM_MAPPING
