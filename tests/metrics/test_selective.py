import itertools
import math

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_curve, zero_one_loss

from fedlangevin.metrics import aurc, fpr95, risk_coverage


def test_the_risk_is_scikit_learn_s_error_rate_among_the_most_confident():
    p, labels = torch.randn(40, 3).double().softmax(1).numpy(), np.arange(40) % 3
    order = np.argsort(-p.max(1))
    risks = [zero_one_loss(labels[order[:k]], p.argmax(1)[order[:k]]) for k in range(1, 41)]
    assert risk_coverage(p, labels).tolist() == pytest.approx(risks)
    assert aurc(p, labels) == pytest.approx(np.mean(risks))


def test_equal_confidences_give_the_mean_over_their_orders():
    each = [
        np.mean(np.cumsum([0, *errors, 1]) / np.arange(1, 6))
        for errors in itertools.permutations([1, 0, 0])
    ]
    assert aurc([0.9, 0.8, 0.8, 0.8, 0.6], [1, 0, 1, 1, 0]) == pytest.approx(np.mean(each))
    assert math.isnan(aurc([0.9, math.nan], [1, 0]))


@pytest.mark.parametrize(("count", "decimals"), [(100, 9), (37, 9), (200, 1)])
def test_fpr95_is_the_first_point_of_scikit_learn_s_roc_curve_at_95_percent(count, decimals):
    is_familiar = np.arange(count + 500) < count
    scores = np.random.default_rng(0).normal(1.5 * ~is_familiar).round(decimals)
    false, true, _ = roc_curve(is_familiar, -scores, drop_intermediate=False)
    assert fpr95(scores[:count], scores[count:]) == pytest.approx(false[true >= 0.95][0])
