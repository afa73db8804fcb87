import json
from pathlib import Path

import pytest

from fedlangevin import load_run
from fedlangevin.opening import summaries
from fedlangevin.report import comparison
from fedlangevin.report.costs import size
from fedlangevin.report.groups import grouped

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", ["released/network", "released/table"])
def test_an_older_folder_costs_the_same_in_its_row_its_curve_and_its_printout(name):
    stored = json.loads((FIXTURES / name / "metrics.json").read_text())
    sent = sum(value for key, value in stored.items() if key.endswith(("bytes_up", "bytes_down")))
    rounds = sum(value for key, value in stored.items() if key.endswith("rounds"))
    assert sent > stored["bytes_up"] + stored["bytes_down"]
    (run,) = summaries(FIXTURES / name)
    assert (run.history[-1]["cost/rounds"], run.history[-1]["cost/bytes"]) == (rounds, sent)
    assert run.history[-1]["test/nll"] == pytest.approx(stored["nll"])
    header, *_, row = comparison.result_tables(comparison.compared(grouped([run])))[""]
    cells = dict(zip(header, row, strict=True))
    assert (cells["rounds"], cells["bytes"]) == (f"{rounds:,}", size(sent))
    assert f"{rounds:,} rounds, {size(sent)} (" in repr(load_run(FIXTURES / name))


def test_bytes_are_written_to_three_figures():
    written = [size(count) for count in (0, 999, 1000, 17.04e6, 757.2e6, 999.9e6, 127.5e12)]
    assert written == ["0 B", "999 B", "1.00 kB", "17.0 MB", "757 MB", "1.00 GB", "128 TB"]
    assert size(1.2e9, 5e7) == "1.20 ± 0.05 GB"
