"""Figures of how the runs went: each group's mean over seeds, within the seeds' range."""

import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from fedlangevin.report.groups import Group, describe, short_name
from fedlangevin.report.panels import literal
from fedlangevin.report.style import colour_of, grid, shared_legend, title_of

AXES = {
    "iteration": "iterations",
    "communication/bytes_up": "bytes sent up, by one chain",
    "average/accuracy": "accuracy (fraction)",
    "average/ece": "ECE (probability)",
    "average/brier": "Brier score",
    "average/nll": "NLL (nats an example)",
    "average/rmse": "RMSE (target's units)",
    "average/tv": "TV to the reference (probability)",
    "average/mse": "MSE of the posterior's variance",
    "average/mean_error": "error of the mean (units of x)",
    "average/w2": "$W_2$ to the posterior (units of x)",
    "training/drift": "clients' drift at a round (units of x)",
    "training/potential": "negative log-posterior U (nats)",
}
_MOST_OVERLAID = 8
_MOST_PANELS = 24
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)), (0, (3, 3)))


def curves(groups: list[Group], tags: Sequence[str], x: str) -> Figure | None:
    """A panel for each tag. With many groups, the first tag only, and a panel for each variant."""
    tags = [tag for tag in tags if any(_series(group, tag, x) for group in groups)]
    if not tags:
        return None
    if len(groups) <= _MOST_OVERLAID or not groups[0].shown:
        panels = [(tag, "", groups) for tag in tags]
    else:
        by_variant = defaultdict(list)
        for group in groups:
            if _series(group, tags[0], x):
                by_variant[group.variant].append(group)
        panels = [(tags[0], variant, own) for variant, own in by_variant.items()][:_MOST_PANELS]
    faceted = bool(panels[0][1])
    figure, every = grid(len(panels), 2 if len(panels) == 4 else 3, share=faceted)
    for axes, (tag, variant, own) in zip(every, panels, strict=True):
        seen: Counter[str] = Counter()
        for group in own:
            label = title_of(group.sampler) if faceted else group.label
            _draw(axes, _series(group, tag, x), group.sampler, seen[group.sampler], label)
            seen[group.sampler] += 1
        axes.set(xlabel=AXES[x], ylabel=AXES[tag], xscale="linear" if x == "iteration" else "log")
        axes.set_title(literal(textwrap.fill(variant, 44)), fontsize="medium")
        axes.xaxis.set_major_formatter(EngFormatter("" if x == "iteration" else "B"))
    _log_scale_where_wide(every)
    shared_legend(figure)
    return figure


def against_setting(groups: list[Group], tags: Sequence[str]) -> Figure | None:
    """Final metrics against the numeric setting with the most values, if one has three or more."""

    def values_of(key: str) -> set[Any]:
        return {g.shown[key] for g in groups if isinstance(g.shown[key], int | float)}

    key = max(groups[0].shown, key=lambda k: (len(values_of(k)), "step" in k), default=None)
    tags = [tag for tag in tags if any(_final(group, tag) for group in groups)]
    if key is None or len(values_of(key)) < 3 or not tags:
        return None
    lines: dict[str, dict[str, list[Group]]] = defaultdict(lambda: defaultdict(list))
    for group in groups:
        if group.shown[key] in values_of(key):
            lines[describe({k: v for k, v in group.shown.items() if k != key})][
                group.sampler
            ].append(group)
    panels = [(tag, rest) for tag in tags[: 2 if len(lines) > 1 else 4] for rest in lines][
        :_MOST_PANELS
    ]
    figure, every = grid(len(panels), 2 if len(panels) == 4 else 3)
    for axes, (tag, rest) in zip(every, panels, strict=True):
        for sampler, own in lines[rest].items():
            finals = [_final(group, tag) or [np.nan] for group in own]
            axes.errorbar(
                [group.shown[key] for group in own],
                [np.mean(values) for values in finals],
                [np.std(values, ddof=1) if len(values) > 1 else 0 for values in finals],
                fmt="o-",
                color=colour_of(sampler),
                label=literal(title_of(sampler)),
            )
        ticks = sorted(values_of(key))
        axes.set(xlabel=literal(short_name(key)), ylabel=AXES[tag])
        axes.set_xscale("log" if ticks[0] > 0 and ticks[-1] >= 4 * ticks[0] else "linear")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.set_title(literal(textwrap.fill(rest, 44)), fontsize="medium")
    _log_scale_where_wide(every)
    for axes, (tag, _) in zip(every, panels, strict=True):
        _match_range(axes, [other for other, p in zip(every, panels, strict=True) if p[0] == tag])
    shared_legend(figure)
    return figure


def _final(group: Group, tag: str) -> list[float]:
    key = tag.partition("/")[2]
    return [run.metrics[key] for run in group.runs if run.metrics.get(key) is not None]


def _series(group: Group, tag: str, x: str) -> list[np.ndarray]:
    """Each run's points, `[2, n]`. A sampler that pools its data has none against bytes."""
    every = []
    for run in group.runs:
        per = 1 if x == "iteration" else run.record["config"]["chains"]
        points = [(p[x] / per, p[tag]) for p in run.history if p.get(tag) is not None and p[x]]
        every += [np.array(points).T] if points else []
    return every


def _draw(axes: Axes, series: list[np.ndarray], sampler: str, turn: int, label: str) -> None:
    if not series:
        return
    x = max(series, key=lambda own: own[0, 0])[0]
    y = np.array([np.interp(x, *own) for own in series])
    colour, dashes = colour_of(sampler), _DASHES[turn % len(_DASHES)]
    marker = "o" if len(x) < 3 else None
    axes.plot(x, y.mean(0), color=colour, ls=dashes, lw=1.4, marker=marker, label=literal(label))
    if len(series) > 1:
        axes.fill_between(x, y.min(0), y.max(0), color=colour, alpha=0.13, lw=0)


def _log_scale_where_wide(every: list[Axes]) -> None:
    """Panels of one quantity get one scale."""
    for axes in every:
        alike = [other.dataLim for other in every if other.get_ylabel() == axes.get_ylabel()]
        low, high = min(limits.y0 for limits in alike), max(limits.y1 for limits in alike)
        if 0 < 20 * low < high:
            axes.set_yscale("log")


def _match_range(axes: Axes, alike: list[Axes]) -> None:
    limits = [other.get_ylim() for other in alike]
    axes.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
