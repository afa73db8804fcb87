"""The few lines that end a run."""

import os
import shlex
from typing import Any

from fedlangevin.opening import reader_of
from fedlangevin.records import under
from fedlangevin.report.costs import traffic, with_totals
from fedlangevin.report.tables import LABELS, write_csv
from fedlangevin.runs.reading.printing import Printout, metrics_table
from fedlangevin.runs.storage.folder import RunFolder

_MOST_PRINTED_LAYERS = 8


def print_summary(folder: RunFolder) -> None:
    metrics, record = folder.metrics(), folder.record()
    lines = ["", repr(metrics_table(metrics, record)), ""] if LABELS.keys() & metrics else [""]
    reader = reader_of(folder, device="cpu")
    if facts := reader.model_facts():
        lines += [Printout(facts, "", None, []).text(), ""]
    for name, rows in reader.tables().items():
        write_csv(rows, folder.path / f"{name}.csv")
        if name in reader.captions:
            lines += [reader.captions[name], repr(rows.set_axis([""] * len(rows))), ""]
    lines += [f"Note: {note}" for note in record.get("notes", ())]
    lines.append(
        f"Draws:          {metrics['draws']:,} a chain, in {metrics['sampling_seconds']:.1f} s"
    )
    if None not in (metrics.get("r_hat"), metrics.get("log_likelihood_r_hat")):
        lines.append(
            f"R-hat:          {metrics['r_hat']:.2f} for a typical prediction, "
            f"{metrics['log_likelihood_r_hat']:.2f} for the mean log-likelihood"
        )
    if layers := under("kinetic_temperature_", metrics):
        heats = ", ".join(f"{layer} {value:.2g}" for layer, value in layers.items())
        if len(layers) > _MOST_PRINTED_LAYERS:
            heats = f"{min(layers.values()):.2g} to {max(layers.values()):.2g} over the layers"
        lines.append(f"Kinetic T:      {heats}")
    if "epsilon" in metrics:
        each = ", ".join(f"{value:.3g}" for value in under("epsilon_", metrics).values())
        lines.append(f"Privacy:        at δ = {metrics['delta']:g}, the sites' ε are {each}")
    lines += _cost_lines(with_totals(metrics), record)
    path = min(str(folder.path), os.path.relpath(folder.path), key=len)
    lines += [
        f"Run folder:     {path}",
        f"Curves:         tensorboard --logdir {shlex.quote(path)}",
    ]
    print("\n".join(lines), flush=True)


def _cost_lines(metrics: dict[str, Any], record: dict[str, Any]) -> list[str]:
    """Give the whole run's traffic, and then its parts."""
    lines = [f"Communication:  {traffic(metrics, 'total_')}"]
    if metrics["rounds"]:
        lines.append(f"  sampler:      {traffic(metrics, '')}")
    else:
        is_alone = record["config"]["sampler"]["name"] == "local"
        why = "each client trains alone" if is_alone else "the data is pooled"
        lines.append(f"  sampler:      none: {why}")
    for name, prefix in {"warm start:": "warm_start_", "all else:": "other_"}.items():
        # A question may share a round, and then it adds only bytes.
        if metrics.get(f"{prefix}rounds") or metrics.get(f"{prefix}bytes_up"):
            lines.append(f"  {name:14}{traffic(metrics, prefix)}")
    if metrics.get("monitoring_rounds"):
        lines.append(f"Monitoring:     {traffic(metrics, 'monitoring_')} more, for the curves")
    if metrics.get("total_passes"):
        lines.append(f"Computation:    {metrics['total_passes']:,.1f} passes over the data")
    return lines
