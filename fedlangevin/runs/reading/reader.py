"""What the commands show of a run folder. A kind of target that has more to show extends this."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.models.specification import LINEAR
from fedlangevin.runs.new_inputs import read_unlabelled
from fedlangevin.runs.reading.printing import INTERVALS
from fedlangevin.runs.reading.run import Run
from fedlangevin.runs.reading.stored import StoredPosterior

TableMakers = dict[str, Callable[[], pd.DataFrame]]


class RunReader:
    """Reads the run of a network, or of Gaussian clients."""

    stored_form: ClassVar[type[StoredPosterior]] = StoredPosterior
    captions: ClassVar[dict[str, str]] = {"coefficients": INTERVALS}
    """The caption of each table that is printed when a run ends."""

    def __init__(self, stored: StoredPosterior) -> None:
        self.stored = stored

    def result(self) -> Run:
        """Return the run as `load_run` does."""
        return Run(self.stored)

    def model_facts(self) -> dict[str, str]:
        """Return what is printed of the model when a run ends."""
        return {}

    def table_makers(self) -> TableMakers:
        """Return a function for each of the model's tables, by the table's name."""
        if self.stored.record["config"]["model"].get("_target_") not in LINEAR:
            return {}
        run = self.result()
        return {"coefficients": run.coefficients, "site_checks": run.site_checks}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that a run's summary writes and a report draws, by name."""
        scores = self.stored.record.get("client_scores") or {}
        tables = {"clients": pd.DataFrame([{"client": name} | own for name, own in scores.items()])}
        if makers := self.table_makers():
            tables["coefficients"] = makers.pop("coefficients")()
        for name, make in makers.items():
            with suppress(InputError):  # A table that does not apply to this run raises it.
                tables[name] = make()
        return {name: table for name, table in tables.items() if len(table)}

    def predict_file(self, path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return `uncertainty` for the inputs in a file, and the columns that identify each one."""
        stored = self.stored
        inputs, names = read_unlabelled(path, stored.encoding)
        return stored.chunked(inputs).uncertainty(), names
