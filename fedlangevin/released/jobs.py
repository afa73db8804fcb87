"""Reading the jobs of an earlier release: from the kinds of record that they name to today's."""

from collections.abc import Callable
from typing import Any

from fedlangevin.config.settings import Record
from fedlangevin.regression.study import Study
from fedlangevin.regression.target import RegressionTarget
from fedlangevin.runs.network_target import NetworkTarget
from fedlangevin.runs.site_files import SiteFiles
from fedlangevin.runs.spec import RunSpec

_FORMER: dict[str, Callable[..., Any]] = {
    "Assignment": lambda recipe, **same: RunSpec(target=recipe, **same),
    "RegressionRecipe": RegressionTarget,
    "NetworkRecipe": lambda tables, encoded, augment, **same: NetworkTarget(
        data=SiteFiles(tables, encoded, augment), **same
    ),
    "Study": lambda tables, **same: Study(**same),
}


def kind_named(name: str) -> Callable[..., Any]:
    former = _FORMER.get(name.rpartition(".")[2]) if name.startswith("fedlangevin.") else None
    return former or Record.kind_named(name)
