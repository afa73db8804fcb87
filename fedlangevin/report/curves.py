"""Figures of how the runs went: each group's mean over seeds, within the seeds' range."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    EngFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    StrMethodFormatter,
)

from fedlangevin.report.groups import Group, describe, short_name
from fedlangevin.report.style import (
    MARKERS,
    PALETTE,
    colour_of,
    grid,
    literal,
    set_title,
    shared_legend,
    title_of,
)

AXES = {
    "iteration": "iterations",
    "rounds": "communication rounds",
    "bytes": "bytes, up and down",
    "passes": "passes over the data",
    "accuracy": "accuracy (fraction)",
    "ece": "ECE (probability)",
    "brier": "Brier score",
    "nll": "NLL (nats an example)",
    "rmse": "RMSE (target's units)",
    "tv": "TV to the reference (probability)",
    "mse": "MSE of the posterior's variance",
    "mean_error": "error of the mean (units of x)",
    "w2": "$W_2$ to the posterior (units of x)",
    "drift": "clients' drift at a round (units of x)",
    "potential": "negative log-posterior U (nats)",
}
"""Each axis's label, by the last part of a curve's tag."""
_EXCHANGES = ("cost/rounds", "cost/bytes")
_MOST_OVERLAID = 14
_MOST_PANELS = 24
_MOST_WITH_SEVERAL_TAGS = 9
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)), (0, (3, 3)))


def with_curves(groups: list[Group], tags: Sequence[str], x: str) -> list[str]:
    """Return those of the tags that some group can draw against `x`."""
    return [tag for tag in tags if any(_series(group, tag, x) for group in groups)]


def curves(groups: list[Group], tags: Sequence[str], x: str) -> Figure | None:
    """Plot each tag against `x`, with a panel for each problem and a line for each method.

    A method's line is that of its largest budget, and the others' final scores are rings.
    Too many methods for one panel are spread over several, and then fewer tags are plotted.
    """
    if not (tags := with_curves(groups, tags, x)):
        return None
    keys = list(dict.fromkeys(key for group in groups for key in group.method))
    methods = _methods([g for g in groups if with_curves([g], tags, x)])
    crowd = max(Counter(describe(budgets[0].problem) for budgets in methods).values())
    is_few = crowd <= _MOST_OVERLAID and all(
        len({describe(g.method) for g in groups if g.sampler == sampler}) <= len(_DASHES)
        for sampler in {group.sampler for group in groups}
    )
    in_lines = keys if is_few else _two_valued(groups, keys)
    in_titles = [*groups[0].problem, *(key for key in keys if key not in in_lines)]
    facets = defaultdict(list)
    for budgets in methods:
        facets[_variant(budgets[0], in_titles)].append(budgets)
    tags = tags[: max(1, _MOST_WITH_SEVERAL_TAGS // len(facets))]
    panels = [(tag, title) for tag in tags for title in facets][:_MOST_PANELS]
    figure, all_axes = grid(len(panels), 2 if len(facets) == 2 or len(panels) == 4 else 3)
    if len(facets) == 2:
        figure.set_size_inches(10, figure.get_figheight() + 0.5)
    for axes, (tag, title) in zip(all_axes, panels, strict=True):
        for *smaller, largest in facets[title]:
            style = _line_style(largest, groups, in_lines)
            _draw(axes, largest, (tag, x), style)
            for group in smaller if x.startswith("cost/") else ():
                _ring(axes, group, (tag, x), style)
        axes.set(ylabel=AXES[_key(tag)])
        _label_cost(axes, x)
        set_title(axes, title)
    _share_scales(all_axes)
    if any(line.get_markerfacecolor() == "white" for axes in all_axes for line in axes.lines):
        all_axes[-1].plot([], [], "o", color="0.3", mfc="white", label="with a smaller budget")
    shared_legend(figure)
    return figure


def against_setting(groups: list[Group], tags: Sequence[str]) -> Figure | None:
    """Plot final metrics against the numeric setting with the most values, if it has 3 or more."""

    def values_of(key: str) -> list[float]:
        return sorted({v for g in groups if isinstance(v := g.distinct.get(key), int | float)})

    named = list(dict.fromkeys(key for g in groups for key in g.distinct if key in g.varied))
    key = max(named, key=lambda k: (len(values_of(k)), "step" in k), default=None)
    tags = [tag for tag in tags if any(_final(group, tag) for group in groups)]
    if key is None or len(ticks := values_of(key)) < 3 or not tags:
        return None
    keys = [other for other in named if other != key]
    in_lines = _two_valued(groups, [other for other in keys if other not in groups[0].problem])
    facets = _facets([g for g in groups if g.varied[key] in ticks], keys, in_lines)
    plotted_tags = tags[: 4 if len(facets) == 1 else 2]
    panels = [(tag, title) for tag in plotted_tags for title in facets][:_MOST_PANELS]
    figure, all_axes = grid(len(panels), 2 if len(panels) == 4 else 3)
    for axes, (tag, title) in zip(all_axes, panels, strict=True):
        lines = defaultdict(list)
        for group in facets[title]:
            lines[_line_style(group, groups, in_lines)].append(group)
        for style, line_groups in lines.items():
            finals = [_final(group, tag) or [np.nan] for group in line_groups]
            means = [np.mean(values) for values in finals]
            spreads = [np.std(values, ddof=1) if len(values) > 1 else 0 for values in finals]
            axes.errorbar([g.varied[key] for g in line_groups], means, spreads, **style._asdict())
        axes.set(xlabel=literal(short_name(key)), ylabel=AXES[_key(tag)])
        axes.set_xscale("log" if ticks[0] > 0 and ticks[-1] >= 4 * ticks[0] else "linear")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_xticks([], minor=True)
        set_title(axes, title)
    _share_scales(all_axes)
    shared_legend(figure)
    return figure


class _LineStyle(NamedTuple):
    color: str
    linestyle: Any
    marker: str
    label: str


def _line_style(group: Group, groups: list[Group], keys: list[str]) -> _LineStyle:
    """Return a group's line style, whose dashes and marker show its settings under `keys`.

    The colour shows the sampler; if there is only one sampler, it shows those settings too.
    """
    variants = list(dict.fromkeys(_variant(g, keys) for g in groups if g.sampler == group.sampler))
    turn = variants.index(_variant(group, keys)) % len(_DASHES)
    label = ", ".join(filter(None, [title_of(group.sampler), _variant(group, keys)]))
    is_one_sweep = len(variants) > 1 and len({g.sampler for g in groups}) == 1
    colour = PALETTE[turn] if is_one_sweep else colour_of(group.sampler)
    return _LineStyle(colour, _DASHES[turn], MARKERS[turn], literal(label))


def _variant(group: Group, keys: list[str]) -> str:
    return describe({key: group.distinct.get(key) for key in keys})


def _two_valued(groups: list[Group], keys: list[str]) -> list[str]:
    """Return at most one setting that has two values: dashes show it better than panels do."""
    return [key for key in keys if len({g.distinct.get(key) for g in groups} - {None}) == 2][-1:]


def _facets(groups: list[Group], keys: list[str], in_lines: list[str]) -> dict[str, list[Group]]:
    """Split the groups into panels, by the settings that line styles do not show."""
    facets = defaultdict(list)
    for group in groups:
        facets[_variant(group, [key for key in keys if key not in in_lines])].append(group)
    return facets


def _methods(groups: list[Group]) -> list[list[Group]]:
    """Gather the groups that differ only in their budget, from the cheapest to the dearest."""
    methods = defaultdict(list)
    for group in groups:
        methods[group.sampler, describe(group.problem | group.method)].append(group)

    def spent(group: Group) -> list[float]:
        return [group.runs[0].metrics.get(f"total_{key}", 0) for key in ("rounds", "passes")]

    return [sorted(budgets, key=spent) for budgets in methods.values()]


def _key(tag: str) -> str:
    return tag.rpartition("/")[2]


def _final(group: Group, tag: str) -> list[float]:
    return [run.metrics[_key(tag)] for run in group.runs if run.metrics.get(_key(tag)) is not None]


def _series(group: Group, tag: str, x: str) -> list[np.ndarray]:
    """Return each run's points, `[2, n]`."""
    series = []
    for run in group.runs:
        logged = [point for point in run.history if point.get(tag) is not None and x in point]
        if x == "cost/bytes" and not _is_level(group, x):
            # The untrained start has cost almost nothing, and would stretch this log axis.
            logged = [point for point in logged if point[x] and point.get("cost/passes") != 0]
        series += [np.array([(point[x], point[tag]) for point in logged]).T] if logged else []
    return series


def _is_level(group: Group, x: str) -> bool:
    """Whether `x` does not grow as it trains: its clients work alone, or their data is pooled."""
    return x in _EXCHANGES and group.runs[0].metrics.get("rounds") == 0


def _draw(axes: Axes, group: Group, tags: tuple[str, str], style: _LineStyle) -> None:
    if not (series := _series(group, *tags)):
        return
    if _is_level(group, tags[1]):
        level = np.mean([points[1, -1] for points in series])
        axes.axhline(float(level), lw=1.2, **style._replace(marker="")._asdict())
        return
    # The seeds' costs may differ. The line ends at their mean cost and mean final score.
    first, last = max(p[0, 0] for p in series), np.mean([p[:, -1] for p in series], axis=0)
    x = np.unique(np.concatenate([points[0] for points in series]))
    x = x[(first <= x) & (x < last[0])]
    y = np.array([[*np.interp(x, *points), points[1, -1]] for points in series])
    x = np.append(x, last[0])
    axes.plot(x, y.mean(0), lw=1.4, ms=4.5, markevery=[-1], **style._asdict())
    if len(series) > 1:
        axes.fill_between(x, y.min(0), y.max(0), color=style.color, alpha=0.09, lw=0)


def _ring(axes: Axes, group: Group, tags: tuple[str, str], style: _LineStyle) -> None:
    if (series := _series(group, *tags)) and not _is_level(group, tags[1]):
        x, y = np.mean([points[:, -1] for points in series], axis=0)
        axes.plot(x, y, style.marker, color=style.color, mfc="white", ms=5.5, zorder=3)


def _label_cost(axes: Axes, x: str) -> None:
    axes.set(xlabel=AXES[_key(x)])
    if x == "cost/bytes":
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(EngFormatter("B"))
        _place_log_ticks(axes)
    else:
        axes.set_xlim(left=0)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))


def _alike(axes: Axes, all_axes: list[Axes]) -> list[Axes]:
    """Return the panels that show the same quantity as this one."""
    return [other for other in all_axes if other.get_ylabel() == axes.get_ylabel()]


def _place_log_ticks(axes: Axes) -> None:
    """Add ticks to a short log axis, where powers of ten alone would give one label or none."""
    low, high = axes.get_xlim()
    if high < 6 * low:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    elif high < 100 * low:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 20 * low else (1, 3)))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _share_scales(all_axes: list[Axes]) -> None:
    """Give the panels of one quantity one scale, which is logarithmic if its range is wide."""
    for axes in all_axes:
        boxes = [other.dataLim for other in _alike(axes, all_axes)]
        low, high = min(box.y0 for box in boxes), max(box.y1 for box in boxes)
        # An untrained network's NLL would leave the trained ones too little room to differ.
        if 0 < (4 if axes.get_ylabel() == AXES["nll"] else 20) * low < high:
            axes.set_yscale("log")
            if high < 100 * low:
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
                axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axes.yaxis.set_minor_formatter(NullFormatter())
    for axes in all_axes:
        limits = [other.get_ylim() for other in _alike(axes, all_axes)]
        axes.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
