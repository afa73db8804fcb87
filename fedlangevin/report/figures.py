"""The figures of a report, and of the planner's costs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedlangevin.report import style
from fedlangevin.report.curves import against_setting, curves, with_curves
from fedlangevin.report.groups import Group, describe
from fedlangevin.report.sites import site_checks, site_effects, spline_effects, survival_curves
from fedlangevin.report.style import (
    MARKERS,
    colour_of,
    grid,
    literal,
    set_title,
    shared_legend,
    title_of,
)
from fedlangevin.theory.planner import Plan

_SCORES = tuple(
    f"test/{key}"
    for key in ("mse", "nll", "mean_error", "accuracy", "rmse", "ece", "w2", "tv", "brier")
)
_BANDS = " Lines are means over seeds, and bands their range."
_MOST_PANELS = 12
_MOST_COEFFICIENTS = 80


def opening_figure(groups: list[Group]) -> Iterator[tuple[str, str, Figure]]:
    """Yield the leading score against rounds, if there is one: its name, caption and figure."""
    leading = with_curves(groups, _SCORES, "cost/rounds")[:1]
    if (figure := curves(groups, leading, "cost/rounds")) is not None:
        caption = "The score against all the rounds of a run, with its warm start."
        if any(len(group.runs) > 1 for group in groups):
            caption += _BANDS
        if any(group.runs[0].metrics.get("rounds") == 0 for group in groups):
            caption += " A level line is the final score of a method that trains without rounds."
        if any(group.budget for group in groups):
            caption += " A line follows the largest budget, and a ring is where a smaller one ends."
        yield "by_rounds", caption, figure


def further_figures(groups: list[Group]) -> Iterator[tuple[str, str, Figure]]:
    """Return each other figure that these runs have data for: its name, caption and figure."""
    bands = _BANDS if any(len(group.runs) > 1 for group in groups) else ""
    first = f" Each group's first seed, for at most {_MOST_PANELS} groups."
    scores = with_curves(groups, _SCORES, "cost/rounds")
    averages = [tag.replace("test/", "average/") for tag in _SCORES]
    candidates = [
        (
            "by_bytes",
            "The score against all the bytes of a run, up and down, over all its chains." + bands,
            curves(groups, scores[:1], "cost/bytes"),
        ),
        (
            "by_passes",
            "The score against all the passes over the data that a run makes." + bands,
            curves(groups, scores[:1], "cost/passes"),
        ),
        (
            "others_by_rounds",
            "The other scores against rounds." + bands,
            curves(groups, scores[1:], "cost/rounds"),
        ),
        (
            "by_iterations",
            "The running average's metrics." + bands,
            curves(groups, averages, "iteration"),
        ),
        (
            "by_setting",
            "Final metrics, ± the standard deviation over seeds.",
            against_setting(groups, _SCORES),
        ),
        (
            "potential",
            "The negative log-posterior at the draws." + bands,
            curves(groups, ["training/potential"], "iteration"),
        ),
        (
            "drift",
            "How far the clients part between rounds." + bands,
            curves(groups, ["training/drift"], "iteration"),
        ),
        (
            "reliability",
            "Reliability on the test set." + first,
            _each(groups, _bins, style.reliability),
        ),
        (
            "risk_coverage",
            "The error rate among the most confident predictions." + first,
            _each(groups, lambda g: g.runs[0].tables.get("risk_coverage"), _risk_coverage),
        ),
        (
            "clients",
            "Each client's NLL on its own test examples, with the worst tenth marked." + first,
            _each(groups, lambda g: g.runs[0].record.get("client_scores"), _client_scores),
        ),
        (
            "entropy",
            "Predictive entropy." + first,
            _each(groups, lambda g: g.runs[0].entropy, _entropy),
        ),
        (
            "distances",
            "Distance to the reference posterior, a dot for each seed.",
            _distances(groups),
        ),
        (
            "coefficients",
            "Posterior means and 95% credible intervals." + first,
            _coefficients(groups),
        ),
        (
            "survival",
            "Survival with 95% bands, for typical values of the other columns, in the first run.",
            survival_curves(groups),
        ),
        (
            "splines",
            "Each spline's effect with its 95% band, in the first run.",
            spline_effects(groups),
        ),
        ("site_effects", "Each site's random effects, in the first run.", site_effects(groups)),
        (
            "site_checks",
            "Posterior predictive check by site, in the first run. "
            "A mean from a count below 5 is not shown.",
            site_checks(groups),
        ),
        ("labels", "The clients' labels, at the first seed.", _labels(groups)),
    ]
    return ((name, caption, figure) for name, caption, figure in candidates if figure is not None)


def _each(
    groups: list[Group], select: Callable[[Group], Any], draw: Callable[[Axes, Any, str], None]
) -> Figure | None:
    """Draw a panel for each group in which `select` finds data."""
    plotted = [group for group in groups if select(group)][:_MOST_PANELS]
    if not plotted:
        return None
    figure, all_axes = grid(len(plotted), share=True)
    for axes, group in zip(all_axes, plotted, strict=True):
        draw(axes, select(group), colour_of(group.sampler))
        set_title(axes, group.label)
    return figure


def _bins(group: Group) -> dict[str, list[float]] | None:
    return group.runs[0].record.get("reliability")


def _client_scores(axes: Axes, scores: dict[str, dict[str, float]], colour: str) -> None:
    values = np.sort([own["nll"] for own in scores.values()])
    shares = (np.arange(len(values)) + 0.5) / len(values)
    axes.axvspan(0.9, 1, color="0.92")
    axes.plot(shares, values, "o", ms=3, color=colour)
    axes.set(xlabel="clients, from the best to the worst (share)", ylabel="NLL (nats)", xlim=(0, 1))


def _risk_coverage(axes: Axes, rows: list[dict[str, float]], colour: str) -> None:
    axes.plot([row["coverage"] for row in rows], [row["risk"] for row in rows], color=colour)
    axes.set(xlabel="coverage (share of the test set)", ylabel="risk (error rate)", xlim=(0, 1))


def _entropy(axes: Axes, histograms: dict[str, list[float]], colour: str) -> None:
    edges = histograms["edges"]
    axes.stairs(histograms["test"], edges, fill=True, color=colour, alpha=0.6, label="test set")
    if "unfamiliar" in histograms:
        axes.stairs(histograms["unfamiliar"], edges, color="black", lw=1.3, label="unfamiliar")
    axes.set(
        xlabel="predictive entropy (nats)",
        ylabel="share of the inputs",
        yscale="log",
        ylim=(1e-4, 4),
    )
    axes.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")


def _distances(groups: list[Group]) -> Figure | None:
    plotted = [group for group in groups if all("hpd_error" in run.metrics for run in group.runs)]
    if not plotted:
        return None
    figure, all_axes = grid(2, share=True)
    figure.set_size_inches(9, 1.6 + 0.4 * len(plotted))
    labels = {"hpd_error": "relative error of the 95% HPD threshold", "w2": "$W_2$ (units of x)"}
    for axes, (key, label) in zip(all_axes, labels.items(), strict=True):
        for row, group in enumerate(plotted):
            values = [run.metrics[key] for run in group.runs]
            axes.plot(values, [row] * len(values), "o", color=colour_of(group.sampler), alpha=0.7)
        axes.set(xlabel=label, ylim=(len(plotted) - 0.5, -0.5))
        axes.set_xscale("log" if key == "hpd_error" else "linear")
        axes.set_yticks(range(len(plotted)), [literal(group.label) for group in plotted])
    floor = np.mean([run.metrics["w2_floor"] for group in plotted for run in group.runs])
    all_axes[1].axvline(
        floor, color="0.4", ls="--", label="$W_2$ between two samples of the reference"
    )
    shared_legend(figure)
    return figure


def _coefficients(groups: list[Group]) -> Figure | None:
    tables = [(g, g.runs[0].tables.get("coefficients", [])[:_MOST_COEFFICIENTS]) for g in groups]
    tables = [(group, table) for group, table in tables if table]
    if not (tables := tables[:_MOST_PANELS]):
        return None
    outputs = {row["output"] for _, table in tables for row in table}

    def name(row: dict[str, Any]) -> str:
        return f"{row['output']}: {row['feature']}" if len(outputs) > 1 else row["feature"]

    names = list(dict.fromkeys(name(row) for _, table in tables for row in table))
    figure, (axes,) = grid(1)
    figure.set_size_inches(8, 1.6 + len(names) * (0.2 + 0.1 * len(tables)))
    for turn, (group, table) in enumerate(tables):
        y = [names.index(name(row)) + 0.7 * ((turn + 0.5) / len(tables) - 0.5) for row in table]
        mean, low, high = ([row[key] for row in table] for key in ("mean", "low", "high"))
        axes.hlines(y, low, high, color=colour_of(group.sampler))
        axes.plot(
            mean,
            y,
            MARKERS[turn % len(MARKERS)],
            ms=4,
            color=colour_of(group.sampler),
            label=literal(group.label),
        )
    axes.axvline(0, color="0.7", lw=0.8, zorder=0)
    axes.set_yticks(range(len(names)), [literal(feature[:60]) for feature in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="coefficient (for each unit of its feature)")
    shared_legend(figure)
    return figure


def _labels(groups: list[Group]) -> Figure | None:
    records = {
        describe(g.problem): g.runs[0].record
        for g in reversed(groups)
        if any(g.runs[0].record.get("label_counts") or ())
    }
    if not (partitions := sorted(records.items(), key=lambda item: item[0])[:_MOST_PANELS]):
        return None
    figure, all_axes = grid(len(partitions))
    for axes, (title, record) in zip(all_axes, partitions, strict=True):
        style.label_counts(axes, record["label_counts"], record["classes"])
        set_title(axes, title)
    return figure


def cost_figure(title: str, epsilons: Sequence[float], plans: dict[str, list[Plan]]) -> Figure:
    figure, panels = grid(3)
    for (sampler, sampler_plans), dashes in zip(plans.items(), ("-", "--"), strict=True):
        curves = {
            "communications $p_c k$ (rounds)": [p.communications for p in sampler_plans],
            r"diffusion time $\gamma k$": [p.gamma * p.iterations for p in sampler_plans],
            r"time between rounds $\gamma / p_c$": [p.gamma / p.p_c for p in sampler_plans],
        }
        for axes, (label, values) in zip(panels, curves.items(), strict=True):
            axes.loglog(epsilons, values, dashes, color=colour_of(sampler), label=title_of(sampler))
            axes.set(xlabel=r"precision $\epsilon$ ($W_2$, in units of x)", ylabel=label)
    figure.suptitle(title)
    shared_legend(figure)
    return figure
