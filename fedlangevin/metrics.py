"""Scores of predictions `[examples, classes]` and distances between draws, computed in float64."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.errors import InputError, first_line

BINS = 20
_ROUNDING = 0.02
"""By how much a row of probabilities may miss a sum of 1, as one in bfloat16 does."""


def _float64(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().cpu().double()
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {name} must be an array of numbers ({first_line(error)})."
        ) from error


def _by_class(values: Any, *, log: bool = False, may_be_logits: bool = False) -> Tensor:
    """Check probabilities, and return them as `[examples, classes, ...]`.

    A single column is taken as the probability of class 1 of two.
    """
    values = _float64(values, "probabilities")
    if not values.ndim or not len(values):
        raise InputError("There are no probabilities: give a row for each example.")
    probabilities = values.exp() if log else values
    is_outside = bool(((probabilities < 0) | (probabilities > 1 + _ROUNDING)).any())
    if values.ndim == 1 or values.shape[1] == 1:
        if is_outside:
            raise InputError("One column must hold the probability of class 1: apply a sigmoid.")
        column = values[:, None] if values.ndim == 1 else values
        return torch.cat([(-column.expm1()).log() if log else 1 - column, column], 1)
    if not may_be_logits and (is_outside or ((probabilities.sum(1) - 1).abs() > _ROUNDING).any()):
        kind, remedy = ("log-", "log_softmax") if log else ("", "softmax")
        raise InputError(
            f"These are no {kind}probabilities, which sum to 1 over dimension 1. If they are "
            f"logits, apply {remedy}(1) first."
        )
    return values


def _labelled(probabilities: Any, labels: Any, **form: bool) -> tuple[Tensor, Tensor]:
    """Return a row of probabilities and a class number for each example, or each of its pixels."""
    values, labels = _by_class(probabilities, **form), _float64(labels, "labels")
    if labels.shape == values.shape and (
        (labels == labels.round()).all() and (labels.sum(1) == 1).all()
    ):
        labels = labels.argmax(1).double()
    shape, classes = values[:, 0].shape, values.shape[1]
    if [n for n in labels.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(
            f"Labels of shape {list(labels.shape)} do not fit probabilities of shape "
            f"{list(values.shape)}: give one class number for each example."
        )
    if (is_odd := (labels != labels.round()) | (labels < 0) | (labels >= classes)).any():
        raise InputError(
            f"The label {labels[is_odd][0]:g} is none of the {classes} classes: number them from 0."
        )
    return values.movedim(1, -1).flatten(0, -2), labels.flatten().long()


def _paired(probabilities: Any, reference: Any, **form: bool) -> tuple[Tensor, Tensor]:
    one, other = _by_class(probabilities, **form), _by_class(reference, **form)
    if one.shape != other.shape and not (len(other) == 1 and one.shape[1:] == other.shape[1:]):
        raise InputError(
            f"The predictions have shape {list(one.shape)}, and the reference "
            f"{list(other.shape)}: give both for the same examples and classes."
        )
    return one, other


def _share(is_met: Tensor, *values: Tensor) -> float:
    """Return the fraction of `is_met` that is true, or NaN if any of `values` holds a NaN.

    The most probable class of a row with NaN is meaningless.
    """
    return math.nan if any(v.isnan().any() for v in values) else float(is_met.double().mean())


def accuracy(probabilities: Any, labels: Any) -> float:
    """The fraction of examples whose most probable class is the label.

    Args:
        probabilities: `[examples, classes]`, or one column for class 1 of two. Logits serve too.
        labels: A class number for each example, or one-hot rows.

    Returns:
        A number from 0 to 1.

    Example:
        accuracy(run.predict(inputs), labels)
    """
    values, labels = _labelled(probabilities, labels, may_be_logits=True)
    return _share(values.argmax(1) == labels, values)


class Reliability(NamedTuple):
    """For each bin of confidence: its examples, their mean confidence and their accuracy."""

    examples: Tensor
    confidence: Tensor
    accuracy: Tensor


def reliability(probabilities: Any, labels: Any, bins: int = BINS) -> Reliability:
    """Bin the top label's confidence into ((m−1)/M, m/M]. An empty bin holds zeros."""
    values, labels = _labelled(probabilities, labels)
    confidence, predicted = values.max(1)
    return reliability_of(confidence, (predicted == labels).double(), bins)


def reliability_of(confidence: Tensor, correct: Tensor, bins: int = BINS) -> Reliability:
    which = bin_of(confidence, bins)
    count = torch.bincount(which, minlength=bins)

    def mean_per_bin(values: Tensor) -> Tensor:
        return torch.bincount(which, values, minlength=bins) / count.clamp(min=1)

    return Reliability(count, mean_per_bin(confidence), mean_per_bin(correct))


def ece(probabilities: Any, labels: Any, bins: int = BINS) -> float:
    """Expected calibration error: the mean gap between a bin's confidence and its accuracy.

    Args:
        probabilities: `[examples, classes]`, or one column for class 1 of two.
        labels: A class number for each example, or one-hot rows.
        bins: The number of equal intervals into which the top class's probability is sorted.

    Returns:
        A number from 0 to 1, which is 0 for perfect calibration.
    """
    count, confidence, correct = reliability(probabilities, labels, bins)
    return float((count * (confidence - correct).abs()).sum() / count.sum())


def brier(probabilities: Any, labels: Any) -> float:
    """The squared distance to the one-hot label, summed over classes and averaged over examples.

    Args:
        probabilities: `[examples, classes]`, or one column for class 1 of two.
        labels: A class number for each example, or one-hot rows.

    Returns:
        A number from 0 to 2. With two classes it is twice scikit-learn's.
    """
    values, labels = _labelled(probabilities, labels)
    one_hot = torch.nn.functional.one_hot(labels, values.shape[1])
    return float((values - one_hot).square().sum(1).mean())


def nll(probabilities: Any, labels: Any, *, log: bool = False) -> float:
    """The mean negative log-likelihood of the labels.

    Args:
        probabilities: `[examples, classes]`, or one column for class 1 of two.
        labels: A class number for each example, or one-hot rows.
        log: Whether the values are log-probabilities already.

    Returns:
        Nats for each example.
    """
    values, labels = _labelled(probabilities, labels, log=log)
    of_label = values.gather(1, labels[:, None])
    return -float((of_label if log else of_label.log()).mean())


def agreement(probabilities: Any, reference: Any) -> float:
    """The fraction of examples on which two predictions have the same most probable class.

    Args:
        probabilities: `[examples, classes]`, or one column for class 1 of two. Logits serve too.
        reference: Another prediction for the same examples, such as that of HMC.

    Returns:
        A number from 0 to 1.
    """
    one, other = _paired(probabilities, reference, may_be_logits=True)
    return _share(one.argmax(1) == other.argmax(1), one, other)


def total_variation(probabilities: Any, reference: Any) -> float:
    """Half the L1 distance between two predictions, averaged over examples.

    Args:
        probabilities: `[examples, classes]`, or one column for class 1 of two.
        reference: Another prediction for the same examples, such as that of HMC.

    Returns:
        A number from 0 to 1.
    """
    one, other = _paired(probabilities, reference)
    return float((one - other).abs().sum(1).mean() / 2)


def risk_coverage(probabilities: Any, labels: Any) -> Tensor:
    """For each k from 1 to n, the error rate among the k most confident of n predictions.

    Predictions of equal confidence share their errors evenly, so their order does not matter.
    """
    values, labels = _labelled(probabilities, labels)
    if values.isnan().any():
        return torch.full((len(values),), math.nan, dtype=torch.float64)
    confidence, predicted = values.max(1)
    return risks_of(confidence, (predicted == labels).double(), torch.zeros_like(labels))[1]


def risks_of(confidence: Tensor, correct: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Return the order by group and falling confidence, and each group's risks in that order."""
    order = confidence.argsort(descending=True, stable=True)
    order = order[groups[order].argsort(stable=True)]
    confidence, wrong, groups = confidence[order], 1 - correct[order].nan_to_num(), groups[order]
    is_new = (confidence != confidence.roll(1)) | (groups != groups.roll(1))
    ties = is_new.cumsum(0)
    errors = (ties.bincount(wrong) / ties.bincount())[ties].double()
    firsts, sums = torch.searchsorted(groups, groups), errors.cumsum(0)
    return order, (sums - (sums - errors)[firsts]) / (torch.arange(1, len(order) + 1) - firsts)


def aurc(probabilities: Any, labels: Any) -> float:
    """The area under the risk–coverage curve: the mean of `risk_coverage`. Lower is better."""
    return float(risk_coverage(probabilities, labels).mean())


def label_terms(log_probabilities: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Return the four numbers of each row from which all scores follow. Nothing is checked."""
    probabilities = log_probabilities.exp()
    # NumPy's argmax is several times faster than torch's.
    predicted = torch.from_numpy(probabilities.numpy().argmax(1))
    confidence = probabilities.gather(1, predicted[:, None])[:, 0].double()
    of_label = log_probabilities.gather(1, labels[:, None])[:, 0].double()
    of_others = probabilities.scatter_(1, labels[:, None], 0).square_().sum(1)
    return {
        "accuracy": (predicted == labels).double().masked_fill(confidence.isnan(), math.nan),
        "confidence": confidence,
        "brier": of_others + of_label.expm1().square(),
        "nll": -of_label,
    }


def scores(log_probabilities: Tensor, labels: Tensor) -> dict[str, float]:
    probabilities = log_probabilities.exp()
    return {
        "accuracy": accuracy(probabilities, labels),
        "ece": ece(probabilities, labels),
        "brier": brier(probabilities, labels),
        "nll": nll(log_probabilities, labels, log=True),
        "aurc": aurc(probabilities, labels),
    }


def scores_under_shares(
    probabilities: Tensor | dict[str, Tensor], labels: Tensor, shares: Tensor
) -> dict[str, float]:
    """Return the scores with the classes reweighted to these shares. `label_terms` serve too."""
    terms = probabilities
    terms = label_terms(terms.log(), labels) if isinstance(terms, Tensor) else terms
    weights = (shares / torch.bincount(labels, minlength=len(shares)))[labels].double()
    weights /= weights.sum()
    confidence, correct = terms["confidence"], terms["accuracy"]
    gaps = torch.bincount(bin_of(confidence), weights * (confidence - correct))
    return {
        "accuracy": float(weights @ correct),
        "ece": float(gaps.abs().sum()),
        "brier": float(weights @ terms["brier"]),
        "nll": float(weights @ terms["nll"].clamp(max=-math.log(np.finfo(float).tiny))),
    }


def bin_of(confidence: Tensor, bins: int = BINS) -> Tensor:
    return torch.bucketize(confidence, torch.arange(1, bins, dtype=torch.float64) / bins)


def auroc(familiar: Tensor, unfamiliar: Tensor) -> float:
    """The chance that an unfamiliar input has the higher score, with ties counted as half."""
    from sklearn.metrics import roc_auc_score

    is_unfamiliar = torch.arange(len(familiar) + len(unfamiliar)) >= len(familiar)
    return float(roc_auc_score(is_unfamiliar, torch.cat([familiar, unfamiliar])))


def fpr95(familiar: Any, unfamiliar: Any) -> float:
    """The share of unfamiliar inputs that are accepted when 95% of the familiar ones are.

    Each input has a score of uncertainty, such as its entropy, and is accepted up to a threshold.
    """
    known, strange = _float64(familiar, "scores").flatten(), _float64(unfamiliar, "scores")
    threshold = known.kthvalue(math.ceil(len(known) * 95 / 100)).values
    return _share(strange <= threshold, known, strange)


HPD_LEVEL = 0.05


def gaussian_w2(mean: Tensor, covariance: Tensor, other_mean: Tensor, other: Tensor) -> float:
    """The Wasserstein-2 distance between two Gaussians."""
    root = _square_root(other)
    bures = (covariance + other - 2 * _square_root(root @ covariance @ root)).trace()
    return float(((mean - other_mean).square().sum() + bures.clamp(min=0)).sqrt())


def _square_root(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0).sqrt() @ vectors.T


def empirical_w2(draws: Tensor, others: Tensor) -> float:
    """The Wasserstein-2 distance between two sets of points `[n, d]`, by exact transport."""
    import ot

    cost = torch.cdist(draws.double(), others.double()).square().numpy()
    return float(np.sqrt(ot.emd2([], [], cost, numItermax=10_000_000)))


def hpd_threshold(potentials: Tensor) -> float:
    """Return the η for which U ≤ η is the highest-density region with 95% of the draws."""
    return float(np.quantile(potentials.double().numpy(), 1 - HPD_LEVEL))
