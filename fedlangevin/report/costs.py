"""What a run cost, counted in one way for every table and figure, and for folders of any age."""

from typing import Any

from fedlangevin.records import prefixed, under

_PHASES = ("", "warm_start_", "other_")
_UNITS = ("B", "kB", "MB", "GB", "TB")


def with_totals(metrics: dict[str, Any]) -> dict[str, Any]:
    """Add the whole run's rounds and bytes, where an earlier release stored only their parts."""
    if "rounds" not in metrics:
        return metrics
    totals = {
        f"total_{key}": sum(metrics.get(phase + key, 0) for phase in _PHASES)
        for key in ("rounds", "bytes_up", "bytes_down")
    }
    totals["total_bytes"] = totals["total_bytes_up"] + totals["total_bytes_down"]
    return metrics | {key: value for key, value in totals.items() if key not in metrics}


def with_costs(history: list[dict[str, float]], metrics: dict[str, Any]) -> list[dict[str, float]]:
    """Give each point the `cost/` and `test/` curves, where an earlier release logged none.

    Those releases logged only the sampler's traffic. All the rest is counted as spent before the
    first point, so that a curve ends at the run's total.
    """
    totals, points = with_totals(metrics), []
    for point in history:
        derived = prefixed("test/", under("average/", point))
        if sent := under("communication/", point):
            left = {key: metrics[key] - sent[key] for key in ("rounds", "bytes_up", "bytes_down")}
            derived["cost/rounds"] = totals["total_rounds"] - left["rounds"]
            derived["cost/bytes"] = totals["total_bytes"] - left["bytes_up"] - left["bytes_down"]
        points.append(derived | point)
    return points


def size(count: float, spread: float | None = None) -> str:
    """Write a number of bytes to three figures, as in `757 MB` or `1.20 ± 0.05 GB`."""
    power = sum(count >= 999.5 * 1000**below for below in range(len(_UNITS) - 1))
    scaled = count / 1000**power
    digits = (scaled < 99.95) + (scaled < 9.995) if power else 0
    numbers = [count, spread] if spread else [count]
    return " ± ".join(f"{n / 1000**power:.{digits}f}" for n in numbers) + f" {_UNITS[power]}"


def traffic(metrics: dict[str, Any], prefix: str) -> str:
    """Describe the rounds and bytes whose keys start with `prefix`."""
    rounds, up, down = (metrics[prefix + key] for key in ("rounds", "bytes_up", "bytes_down"))
    counted = "1 round" if rounds == 1 else f"{rounds:,} rounds"
    return f"{counted}, {size(up + down)} ({size(up)} up, {size(down)} down)"
