import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedlangevin import InputError
from fedlangevin.data.partitions import RULES, hold_out, natural, partition


def counts(rule, labels, clients, /, **options):
    rows = partition(rule, labels, np.random.default_rng(0), clients, **options)
    return np.array([np.bincount(labels[own], minlength=labels.max() + 1) for own in rows])


@given(
    st.sampled_from([rule for rule in RULES if rule != "labels"]),
    st.lists(st.integers(0, 11), min_size=1, max_size=80),
    st.data(),
)
def test_every_example_has_one_client_and_no_client_is_empty(rule, labels, data):
    clients = data.draw(st.integers(1, len(labels)))
    rows = partition(rule, np.array(labels), np.random.default_rng(0), clients)
    assert len(rows) == clients and all(map(len, rows))
    assert sorted(np.concatenate(rows)) == list(range(len(labels)))


def test_label_skew_is_the_paper_s_rule_at_20_clients():
    at_home = np.tile(np.eye(10, dtype=int), (2, 1))
    assert (counts("label_skew", np.arange(10_000) % 10, 20) == 400 * at_home + 10).all()


@pytest.mark.parametrize("clients", [3, 7, 13, 50])
def test_label_skew_gives_every_client_a_home_label_at_any_number(clients):
    table = counts("label_skew", np.arange(10_000) % 10, clients)
    assert (table.max(1) > 4 * table.min(1)).all()


def test_dirichlet_s_concentration_sets_the_skew():
    labels = np.arange(10_000) % 10
    assert counts("dirichlet", labels, 5, concentration=1e4).std() < 10
    assert counts("dirichlet", labels, 5, concentration=0.05).std() > 200


@pytest.mark.parametrize(("clients", "each"), [(10, 1), (10, 2), (7, 3), (4, 3), (25, 10)])
def test_each_client_has_exactly_so_many_classes_in_even_parts(clients, each):
    table = counts("labels", np.arange(1000) % 10, clients, labels=each)
    assert ((table > 0).sum(1) == each).all() and (table.sum(0) == 100).all()
    assert np.ptp((table > 0).sum(0)) <= 1
    assert all(np.ptp(column[column > 0]) <= 1 for column in table.T)


@pytest.mark.parametrize(
    ("clients", "each", "cause"), [(3, 3, "give 4 to 10"), (3, 11, "4 to 10"), (15, 2, "2 example")]
)
def test_classes_that_cannot_be_dealt_are_refused(clients, each, cause):
    with pytest.raises(InputError, match=cause):
        counts("labels", np.arange(20) % 10, clients, labels=each)


def test_size_skew_has_dirichlet_sizes_and_no_skew_in_labels():
    table = counts("size_skew", np.arange(200_000) % 2, 400, concentration=4)
    sizes = table.sum(1)
    # The sizes vary by about 1/√4 of their mean, which 400 clients give to within 0.02.
    assert sizes.std() / sizes.mean() == pytest.approx(0.5, abs=0.07)
    assert (abs(table[:, 0] - sizes / 2) < 5 * np.sqrt(sizes) / 2).all()


def test_natural_and_refusals():
    assert [list(rows) for rows in natural(np.array(["b", "a", "b"]))] == [[1], [0, 2]]
    with pytest.raises(InputError, match="more than the 3 training examples"):
        counts("iid", np.arange(3), 4)
    with pytest.raises(InputError, match="leaves none"):
        hold_out(1, 0.2, np.random.default_rng(0))
