import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fedlangevin.randomness import Stream


@given(st.integers(0, 10**7), st.integers(0, 6), st.integers(1, 3), st.integers(1, 9))
def test_numbers_depend_on_their_address_alone(step, first, chains, d):
    like = torch.empty(chains, 1, d)
    everyone, some = Stream(3, "noise", 7, range(7)), Stream(3, "noise", 7, range(first, 7))
    some.normal_like(step + 5, like)
    assert torch.equal(everyone.normal_like(step, like)[:, first:], some.normal_like(step, like))


def test_noise_is_normal_and_independent_between_steps_clients_seeds_and_purposes():
    count = 100_000
    like = torch.empty(1, 1, count)
    addresses = [(0, "a", 0), (0, "a", 1), (1, "a", 0), (0, "b", 0)]
    rows = torch.cat([Stream(s, p, 2, range(2)).normal_like(k, like)[0] for s, p, k in addresses])
    assert stats.kstest(rows.flatten(), "norm").pvalue > 1e-3
    assert (rows.corrcoef() - torch.eye(8)).abs().max() < 4.5 / count**0.5


def test_a_coin_has_its_probability():
    stream = Stream(0, "rounds")
    assert (
        stats.binomtest(sum(stream.coin(k, 0.2) for k in range(20_000)), 20_000, 0.2).pvalue > 1e-3
    )
    assert all(stream.coin(k, 1.0) for k in range(100))
