"""The two ends of a masked sum: what a site hides of its answer, and the server's total."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from fedlangevin.data.trees import mapped
from fedlangevin.deploy import shared_scale
from fedlangevin.deploy.fixed_point import Masked, masked, unmasked
from fedlangevin.errors import ResumableError, first_line
from fedlangevin.federation.messages import Message, Quantised, values_of
from fedlangevin.federation.sums import Summable

if TYPE_CHECKING:
    from fedlangevin.deploy.masks import Masks


class MaskedAnswers:
    """A site's end, which keeps for each task what rounding has left of its last vector."""

    def __init__(self, masks: "Masks") -> None:
        self.masks, self._remainders = masks, dict[str, Tensor | None]()

    def hidden(self, task: str, answer: Any, is_vector: bool, steps: Tensor | None) -> Any:
        """Return the answer with its tensors and its sums masked."""
        sites, mask = len(self.masks.roster), self.masks.for_reply()
        if isinstance(answer, Quantised) and answer.block is not None:
            share, self._remainders[task] = shared_scale.share_of(
                answer, self._remainders.get(task), steps, sites, mask
            )
            return share
        hide = partial(masked, is_vector=is_vector, sites=sites, mask=mask)
        if isinstance(answer, Message):
            return hide(values_of(answer).sum(1, keepdim=True))
        return mapped(lambda part: hide(part) if isinstance(part, Summable) else part, answer)


class MaskedSums:
    """The server's end, which keeps for each task the steps to which the sites round."""

    def __init__(self) -> None:
        self._steps: dict[str, Tensor | None] = {}

    def asking(self, task: str) -> dict[str, Any]:
        """Return what a request for this task has besides its order."""
        return {} if self._steps.get(task) is None else {"steps": self._steps[task]}

    def total(self, task: str, shares: Sequence[Any]) -> Any:
        try:
            if not isinstance(shares[0], shared_scale.ScaledShare):
                return unmasked(shares)
            total, self._steps[task] = shared_scale.total_of(shares, self._steps.get(task))
            return total
        except (ValueError, AttributeError, KeyError) as error:
            raise ResumableError(
                f"The sites' masked replies to {task} give no sum ({first_line(error)}). Check "
                "that all have the same fedlangevin, model and columns."
            ) from error

    def with_totals(self, task: str, answers: list[Any]) -> list[Any]:
        """Unmask the shares: the first answer gets their total, and the others get zeros."""
        shares = map(_shares_in, answers)
        totals = [self.total(task, same) for same in itertools.zip_longest(*shares)]
        zeros = [total.of_numbers(0 * total.numbers()) for total in totals]
        return [_with_shares_as(zeros if i else totals, answer) for i, answer in enumerate(answers)]


def _shares_in(answer: Any) -> list[Masked]:
    parts: list[Any] = []
    mapped(parts.append, answer)
    return [part for part in parts if isinstance(part, Masked)]


def _with_shares_as(values: list[Any], answer: Any) -> Any:
    remaining = iter(values)
    return mapped(lambda part: next(remaining) if isinstance(part, Masked) else part, answer)
