import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sklearn

import fedlangevin as fl
from fedlangevin.metrics import (
    auroc,
    empirical_w2,
    gaussian_w2,
    reliability,
    scores,
    scores_under_shares,
)


def test_values_worked_out_by_hand():
    p, labels = (
        [[1.0, 0.0], [0.96, 0.04], [0.25, 0.75], [0.28, 0.72], [0.76, 0.24]],
        [0, 1, 1, 0, 0],
    )
    assert fl.accuracy(p, labels) == 0.6
    # The bins (0.95, 1], (0.7, 0.75] and (0.75, 0.8] hold two, two and one.
    assert fl.ece(p, labels) == pytest.approx((abs(1.96 - 1) + abs(1.47 - 1) + abs(0.76 - 1)) / 5)
    assert fl.brier(p, labels) == pytest.approx(2 * (0.96**2 + 0.25**2 + 0.72**2 + 0.24**2) / 5)
    assert fl.nll(p, labels) == pytest.approx(-math.log(0.04 * 0.75 * 0.28 * 0.76) / 5)
    assert fl.agreement(p, [[0.6, 0.4]] * 5) == 0.6
    assert fl.total_variation(p, [[1.0, 0.0]] * 5) == pytest.approx((0.04 + 0.75 + 0.72 + 0.24) / 5)


@pytest.mark.parametrize("m", range(10, 21))
def test_a_bin_holds_its_upper_edge(m):
    edge = m / 20
    assert reliability([[edge, 1 - edge]], [0]).examples[m - 1] == 1
    if m < 20:
        assert reliability([[math.nextafter(edge, 1), 1 - edge]], [0]).examples[m] == 1


@given(st.integers(0, 1000), st.integers(3, 6))
def test_against_scikit_learn(seed, classes):
    random = np.random.default_rng(seed)
    p, labels = random.dirichlet(np.ones(classes), 30), random.permutation(30) % classes
    assert fl.accuracy(p, labels) == pytest.approx(sklearn.accuracy_score(labels, p.argmax(1)))
    assert fl.nll(p, labels) == pytest.approx(sklearn.log_loss(labels, p))
    squares = sklearn.mean_squared_error(np.eye(classes)[labels], p)
    assert fl.brier(p, labels) == pytest.approx(classes * squares)


def test_nll_stays_finite_where_a_probability_underflows():
    assert scores(torch.tensor([[0.0, -2000.0]]).double(), torch.tensor([1]))["nll"] == 2000


def test_reweighting_classes_is_like_repeating_their_examples():
    p = torch.from_numpy(np.random.default_rng(0).dirichlet(np.ones(3), 30))
    labels = torch.arange(30) % 3
    repeats = torch.tensor([3, 1, 0])[labels]
    repeated = scores(p.repeat_interleave(repeats, 0).log(), labels.repeat_interleave(repeats))
    del repeated["aurc"]
    assert scores_under_shares(p, labels, torch.tensor([0.75, 0.25, 0])) == pytest.approx(repeated)


def test_distances_and_auroc():
    zero, shift = torch.zeros(2), torch.tensor([3.0, 0.0])
    wide, narrow = torch.diag(torch.tensor([25.0, 1.0])), torch.eye(2)
    assert gaussian_w2(shift, wide, zero, narrow) == pytest.approx(5)
    points = torch.randn(20, 2, generator=torch.Generator().manual_seed(0))
    assert empirical_w2(points, points.flip(0) + shift) == pytest.approx(3)
    assert auroc(torch.tensor([1.0, 2.0]), torch.tensor([2.0, 3.0])) == 3.5 / 4


ROWS, CLASSES = [[0.9, 0.1], [0.2, 0.8], [0.7, 0.3], [0.6, 0.4]], [0, 1, 0, 1]
BY_HAND = {"accuracy": 0.75, "nll": -math.log(0.9 * 0.8 * 0.7 * 0.4) / 4, "brier": 0.25, "ece": 0.3}


@pytest.mark.parametrize("name", BY_HAND)
def test_other_forms_of_the_same_numbers_give_the_same_score(name):
    rows, labels = torch.tensor(ROWS, dtype=torch.float64), torch.tensor(CLASSES)
    for probabilities in (rows, ROWS, rows[:, 1], rows[:, 1:].numpy()):
        for form in (
            CLASSES,
            labels[:, None],
            labels.float(),
            labels.bool(),
            torch.eye(2)[labels],
        ):
            assert getattr(fl, name)(probabilities, form) == pytest.approx(BY_HAND[name])


@pytest.mark.parametrize("name", BY_HAND)
@pytest.mark.parametrize(
    ("rows", "labels", "cause"),
    [
        (ROWS, [0], "do not fit"),
        (ROWS, [1, 2, 1, 2], "label 2 is none of the 2 classes"),
        (ROWS, [0, 0.5, 0, 1], "label 0.5"),
        (ROWS, list("abab"), "array of numbers"),
        ([2.0, -1.0, 0.5, 3.0], CLASSES, "sigmoid"),
    ],
)
def test_what_cannot_be_scored_is_refused(name, rows, labels, cause):
    with pytest.raises(fl.InputError, match=cause):
        getattr(fl, name)(rows, labels)


def test_logits_serve_only_where_the_order_alone_counts():
    logits = torch.tensor(ROWS).log() + 5
    assert fl.accuracy(logits, CLASSES) == 0.75 and fl.agreement(logits, ROWS) == 1
    for score in (fl.nll, fl.ece, fl.brier, partial(fl.nll, log=True)):
        with pytest.raises(fl.InputError, match="logits"):
            score(logits, CLASSES)
    with pytest.raises(fl.InputError, match="logits"):
        fl.total_variation(ROWS, logits)
