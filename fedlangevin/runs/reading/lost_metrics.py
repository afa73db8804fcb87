"""The metrics of a finished run whose folder has lost every record of them."""

import logging
from typing import Any

from fedlangevin.records import prefixed, under
from fedlangevin.runs.evaluation import diagnostics
from fedlangevin.runs.evaluation.predictions import CURVES, PREFIXES
from fedlangevin.runs.storage.folder import RunFolder

log = logging.getLogger(__name__)


def from_the_draws(folder: RunFolder) -> dict[str, Any]:
    """Return the draws' count and diagnostics, and their scores at the curves' last point."""
    log.warning(
        "%s is damaged or missing, so the scores and diagnostics were made again. For the "
        "baselines and the costs too, resume the run, which writes that file anew.",
        folder.metrics_file,
    )
    metrics: dict[str, Any] = {}
    for last in folder.history()[-1:]:
        for split, tag in CURVES.items():
            metrics |= prefixed(PREFIXES[split], under(tag, last))
    metrics["draws"] = folder.draws.read("iteration").shape[1]
    if not folder.record().get("is_optimiser"):
        metrics |= diagnostics.diagnose(folder.draws)
    return metrics
