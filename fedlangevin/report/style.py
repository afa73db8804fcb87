"""Each sampler's name and colour, the same in every figure."""

from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette, continued with Paul Tol's.
_SAMPLERS = {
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
    "fed_sghmc": ("FedSGHMC", "#AA4499"),
    "fald": ("FALD", "#D55E00"),
    "vr_fald_star": ("VR-FALD*", "#0072B2"),
}
_OTHER = "#44AA99"
MARKERS = "osD^v<>P"


def title_of(sampler: str) -> str:
    return _SAMPLERS.get(sampler, (sampler, _OTHER))[0]


def colour_of(sampler: str) -> str:
    return _SAMPLERS.get(sampler, (sampler, _OTHER))[1]


def rank_of(sampler: str) -> int:
    return list(_SAMPLERS).index(sampler) if sampler in _SAMPLERS else len(_SAMPLERS)


def grid(panels: int, columns: int = 3, share: bool = False) -> tuple[Figure, list]:
    """A figure with this many axes, row by row."""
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
