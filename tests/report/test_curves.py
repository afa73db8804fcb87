import numpy as np
import pytest

from fedlangevin.report.curves import curves
from fedlangevin.report.groups import RunSummary, grouped


@pytest.mark.parametrize("span", [1.5, 4, 9, 30, 200, 1e4])
@pytest.mark.parametrize("first", [1.2e6, 6e8])
def test_the_bytes_axis_has_enough_labels_to_read_its_scale(first, span):
    sent = "cost/bytes"
    history = [{sent: x, "average/nll": 1.0} for x in np.geomspace(first, first * span, 5)]
    config = {"seed": 0, "chains": 1, "sampler": {"name": "fald"}}
    run = RunSummary("run", {"config": config, "status": "finished"}, {}, history)
    (axes,) = curves(grouped([run]), ["average/nll"], sent).axes
    low, high = axes.get_xlim()
    assert 2 <= sum(low <= tick <= high for tick in axes.get_xticks()) <= 6
