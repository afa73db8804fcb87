"""The paper's figure of what a precision costs."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from fedlangevin.report.style import colour_of, grid, shared_legend, title_of
from fedlangevin.theory.planner import Plan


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
