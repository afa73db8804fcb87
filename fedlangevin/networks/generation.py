"""Decoding from the average of a causal model's draws, by Hugging Face's own `generate`."""

import copy
import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.data.encoding import as_tensor
from fedlangevin.data.sequences import IDS, MASK
from fedlangevin.data.trees import Tree
from fedlangevin.errors import InputError, first_line
from fedlangevin.networks.likelihoods.next_token import causal_model_in
from fedlangevin.networks.network import Network

_NEW_TOKENS = 20


class AveragedDecoder:
    """The draws of a causal model, each with its own cache of keys and values."""

    def __init__(
        self, network: Network, draws: Sequence[tuple[Tensor, Tensor]], logit_scale: float
    ) -> None:
        self._causal = causal_model_in(network.model.module)
        if self._causal is None:
            raise InputError("generate needs a causal language model of Hugging Face's.")
        self._network, self._scale = network, logit_scale
        self._draws = [(x.to(network.device), s.to(network.device)) for x, s in draws]
        self._caches: list[Any] = [None] * len(draws)
        self._seen: Tensor | None = None
        """The tokens that are in the caches, with −1 for padding."""

    def generate(self, inputs: Any, with_uncertainty: bool, options: dict[str, Any]) -> Any:
        given = dict(inputs) if isinstance(inputs, Mapping) else {IDS: inputs}
        prompts = torch.atleast_2d(as_tensor(given[IDS])).to(self._network.device)
        mask = options.pop(MASK, given.get(MASK))
        mask = torch.ones_like(prompts) if mask is None else as_tensor(mask).to(prompts)
        if not prompts.numel() or not mask.view_as(prompts)[:, -1].all():
            raise InputError(
                "Each prompt needs a token at its end. Pad on the left, with the tokenizer's "
                'padding_side="left".'
            )
        mask = mask.view_as(prompts)
        if not {"max_length", "generation_config"} & options.keys():
            options.setdefault("max_new_tokens", _NEW_TOKENS)
        decoder = copy.copy(self._causal)
        decoder.forward = self._next_logits
        try:
            found = decoder.generate(prompts, attention_mask=mask, **options | {"use_cache": False})
        except (ValueError, IndexError) as error:
            raise InputError(
                f"generate fails ({first_line(error)}). Check its arguments, and that the tokens "
                "and their number suit the model."
            ) from error
        sequences = getattr(found, "sequences", found)
        if not with_uncertainty:
            return found.cpu() if isinstance(found, Tensor) else found
        mask = mask.repeat_interleave(len(sequences) // len(mask), 0)
        each = [
            self._uncertainty(*row) for row in zip(sequences[:, None], mask[:, None], strict=True)
        ]
        entropy, information = (torch.cat(same).cpu() for same in zip(*each, strict=True))
        return {"sequences": sequences.cpu(), "entropy": entropy, "mutual_information": information}

    def _next_logits(
        self, input_ids: Tensor, attention_mask: Tensor | None = None, **_: Any
    ) -> Any:
        """Stand in for the model's `forward`, with the average's logits for the next token."""
        from transformers.modeling_outputs import CausalLMOutputWithPast

        mask = torch.ones_like(input_ids) if attention_mask is None else attention_mask
        tokens, known = input_ids.masked_fill(mask == 0, -1), self._seen
        parents = None
        if known is not None and known.shape[1] == tokens.shape[1] - 1:
            # A beam search reorders its rows at every step, so each finds its past by its tokens.
            is_parent = (tokens[:, None, :-1] == known).all(2)
            parents = is_parent.int().argmax(1) if is_parent.any(1).all() else None
        for index, cache in enumerate(self._caches):
            if parents is None or not hasattr(cache, "reorder_cache"):
                self._caches[index] = None
            else:
                cache.reorder_cache(parents)
        self._seen = tokens
        average = self._averaged(self._each(input_ids, mask, 1, self._caches))[0]
        logits: Any = (self._scale * average).log_softmax(-1)
        return CausalLMOutputWithPast(logits=logits)

    def _uncertainty(self, sequence: Tensor, prompt_mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return the entropy and the mutual information of each new token's prediction."""
        new = sequence.shape[1] - prompt_mask.shape[1]
        mask = F.pad(prompt_mask, (0, new - 1), value=1)
        average, own_entropy = self._averaged(self._each(sequence[:, :-1], mask, new, None))
        information = (_entropy(average) - own_entropy).clamp(min=0)
        return _entropy((self._scale * average).log_softmax(-1)), information

    def _averaged(self, each: Iterator[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the log of the draws' mean probabilities, and the mean of their entropies."""
        total, entropy = (first := next(each)), _entropy(first)
        for logs in each:
            total, entropy = total.logaddexp(logs), entropy + _entropy(logs)
        return total - math.log(len(self._draws)), entropy / len(self._draws)

    def _each(
        self, input_ids: Tensor, mask: Tensor, last: int, caches: list[Any] | None
    ) -> Iterator[Tensor]:
        """Yield each draw's log-probabilities at the `last` positions, and renew its cache."""
        model = self._network.model
        taken = inspect.signature(self._causal.forward).parameters
        of_cache = "cache" if "cache" in taken else "past_key_values"  # Its name has changed.
        for index, draw in enumerate(self._draws):
            cache = None if caches is None else caches[index]
            unseen = slice(None) if cache is None else slice(-1, None)
            arguments: dict[str, Any] = {IDS: input_ids[:, unseen], MASK: mask, of_cache: cache}
            arguments |= {"use_cache": caches is not None}
            if "position_ids" in taken:
                arguments["position_ids"] = (mask.cumsum(1) - 1).clamp(min=0)[:, unseen]
            with self._network.engine.one_pass, model.evaluating(), torch.no_grad():
                outputs = model.returned(model.tensors(*draw), Tree.whole(arguments, len(mask)))
            if caches is not None:
                caches[index] = getattr(outputs, of_cache, None)
            yield outputs.logits[:, -last:].double().log_softmax(-1)


def _entropy(log_probabilities: Tensor) -> Tensor:
    return torch.special.entr(log_probabilities.exp()).sum(-1)
