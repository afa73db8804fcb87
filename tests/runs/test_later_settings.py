"""Resuming a run with a setting that its stored config lacks."""

import pytest

from fedlangevin.errors import InputError
from fedlangevin.runs.resuming import continued

STORED = {
    "run": {"iterations": 10},
    "data": {"name": "mnist"},
    "partition": {"name": "iid", "clients": 4},
    "model": {"_target_": "fedlangevin.models.MLP"},
    "sampler": {"name": "fald", "_target_": "fedlangevin.samplers.FALD"},
    "warm_start": {"name": "federated"},
}


@pytest.mark.parametrize(
    ("key", "default", "other"),
    [
        ("partition.rotation", 0.0, 30),
        ("partition.noise", 0.0, 0.5),
        ("partition.held_out", [], [1]),
        ("run.availability", 1.0, 0.7),
        ("run.rounds", None, 50),
        ("sampler.participation", 1.0, 0.5),
        ("warm_start.server_momentum", 0.0, 0.9),
        ("data.examples", None, 100),
        ("model.hidden", None, [7]),
    ],
)
def test_it_counts_unless_it_has_its_default(key, default, other):
    assert continued(STORED, {key: default}) == STORED
    with pytest.raises(InputError, match=f"^{key}=.* would change the chain"):
        continued(STORED, {key: other})


def test_it_is_ignored_if_it_is_of_another_sampler_split_or_data_set():
    asked = {"sampler.q_c": 0.3, "partition.share": 0.5, "data.dimension": 3}
    assert continued(STORED, asked) == STORED
