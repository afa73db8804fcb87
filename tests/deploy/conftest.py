from pathlib import Path

import pandas as pd
import pytest

from fedlangevin.deploy import from_python, local
from tests.deploy.in_memory import InMemory, write_arrays


@pytest.fixture
def network(monkeypatch):
    stand_in = InMemory()
    for module in (local, from_python):
        monkeypatch.setattr(module, "run_locally", stand_in)
    return stand_in


@pytest.fixture
def arrays():
    return write_arrays() + " model=mlp model.hidden=[5] warm_start.epochs=2 run.iterations=80"


@pytest.fixture
def hospitals():
    table = pd.read_csv(Path(__file__).parents[2] / "docs/examples/patients.csv")
    Path("hospitals").mkdir()
    for site, rows in table.groupby("site"):
        rows.drop(columns="site").to_csv(f"hospitals/{site}.csv", index=False)
    return sorted(Path("hospitals").iterdir())
