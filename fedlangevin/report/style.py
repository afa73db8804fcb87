"""The look of the plots, and the panels of one run that TensorBoard and the report share."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colour-blind-safe palette, continued with Paul Tol's.
_SAMPLERS = {
    "local": ("Local only", "#999999"),
    "fedavg": ("FedAvg", "#228833"),
    "fedprox": ("FedProx", "#DDAA33"),
    "scaffold": ("SCAFFOLD", "#9970AB"),
    "sgd": ("SGD", "#777777"),
    "exact": ("Exact", "#0072B2"),
    "hmc": ("HMC", "#000000"),
    "lsd": ("LSD", "#332288"),
    "sgld": ("SGLD", "#009E73"),
    "psgld": ("pSGLD", "#CC79A7"),
    "fsgld": ("FSGLD", "#E69F00"),
    "qlsd": ("QLSD", "#999933"),
    "qlsd_pp": ("QLSD++", "#882255"),
    "dglmc": ("DG-LMC", "#56B4E9"),
    "sghmc": ("SGHMC", "#117733"),
    "kronecker_sghmc": ("KroneckerSGHMC", "#661100"),
    "kronecker_fald": ("KroneckerFALD", "#EE3377"),
    "fed_sghmc": ("FedSGHMC", "#AA4499"),
    "fald": ("FALD", "#D55E00"),
    "vr_fald_star": ("VR-FALD*", "#0072B2"),
}
_OTHER = "#44AA99"
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#000000")
MARKERS = "osD^v<>P"


def title_of(sampler: str) -> str:
    return _SAMPLERS.get(sampler, (sampler, _OTHER))[0]


def colour_of(sampler: str) -> str:
    return _SAMPLERS.get(sampler, (sampler, _OTHER))[1]


def rank_of(sampler: str) -> int:
    return list(_SAMPLERS).index(sampler) if sampler in _SAMPLERS else len(_SAMPLERS)


def grid(panels: int, columns: int = 3, share: bool = False) -> tuple[Figure, list]:
    """Return a figure and its `panels` axes, listed row by row."""
    columns = min(columns, panels)
    rows = -(-panels // columns)
    size = (max(6.0, 3.9 * columns), 3.0 * rows + 0.7)
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=share).flat)
    for unused in axes[panels:]:
        unused.remove()
    for panel in axes[:panels]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[:panels]


def shared_legend(figure: Figure) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        fitting = int(figure.get_figwidth() * 12 / (max(map(len, entries)) + 7))
        columns = max(1, min(len(entries), fitting))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )


BLUE = "#0072B2"
_MOST_NAMED_CLASSES = 25


def alone(panel: Callable[..., None], *arguments: Any) -> Figure:
    """Return a figure that holds this one panel."""
    figure = Figure(figsize=(5, 3.8), dpi=100, layout="constrained")
    panel(figure.subplots(), *arguments)
    return figure


def literal(text: str) -> str:
    """Escape a user's text for a label: matplotlib would read dollar signs as mathematics."""
    return text.replace("$", r"\$")


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(literal(textwrap.fill(text, 44)), fontsize="medium")


def reliability(axes: Axes, bins: dict[str, list[float]], colour: str = BLUE) -> None:
    examples, confidence, accuracy = (
        np.array(bins[k]) for k in ("examples", "confidence", "accuracy")
    )
    filled = examples > 0
    examples, confidence, accuracy = examples[filled], confidence[filled], accuracy[filled]
    # What a calibrated model would show in a bin of this size, one standard error either way.
    spread = np.sqrt(confidence * (1 - confidence) / examples)
    axes.fill_between(
        confidence,
        confidence - spread,
        confidence + spread,
        color="0.88",
        lw=0,
        label="calibrated, ± 1 s.e.",
    )
    axes.plot([0, 1], [0, 1], color="0.5", lw=0.8, ls="--")
    axes.plot(confidence, accuracy, "o-", color=colour, ms=4, lw=1.2, label="observed")
    axes.set(xlim=(0, 1.02), ylim=(-0.02, 1.03))
    axes.set(xlabel="confidence (probability)", ylabel="accuracy (fraction)")
    axes.legend(loc="lower right", frameon=False, fontsize="small")


def label_counts(axes: Axes, counts: list[list[int] | None], classes: Sequence[str]) -> None:
    """Draw each client's label counts as a heat map, left blank where they were withheld."""
    rows = np.array([row or np.full(len(classes), np.nan) for row in counts])
    heatmap = axes.imshow(rows.T, cmap="Blues", aspect="auto", vmin=0)
    axes.figure.colorbar(heatmap, ax=axes, label="training examples")
    axes.set(xlabel="client", ylabel="label")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(classes) <= _MOST_NAMED_CLASSES:
        axes.set_yticks(range(len(classes)), [literal(name[:24]) for name in classes])
