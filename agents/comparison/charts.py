"""The plots of one comparison."""

import numpy as np
from matplotlib.figure import Figure

from stenv.agents.comparison.results import Comparison
from stenv.agents.comparison.sweep import COST_LABEL
from stenv.agents.plotting import line_style, literal, log_if_wide, new_figure

LEGEND = {"loc": "outside right upper", "frameon": False, "fontsize": 9}


def distribution(comparison: Comparison) -> Figure:
    """Each method's costs: of slots, or of whole episodes where slots are coupled."""
    played, coupled = comparison.played, comparison.scenario.coupled
    costs = [
        (p.sums("cost") / comparison.lengths).ravel() if coupled else p.columns["cost"].ravel()
        for p in played
    ]
    figure, (panel,) = new_figure(1, 7.5, 1.2 + 0.3 * len(played))
    panel.boxplot(
        costs,
        orientation="horizontal",
        tick_labels=[literal(p.name) for p in played],
        whis=(5, 95),
        showmeans=True,
        widths=0.6,
        medianprops={"color": "black"},
        meanprops={"marker": "D", "markerfacecolor": "#0072B2", "markeredgewidth": 0},
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": "0.5"},
    )
    panel.invert_yaxis()
    log_if_wide(panel, "x", min(map(min, costs)), max(map(max, costs)))
    what = "An episode's mean cost per slot (J)" if coupled else COST_LABEL
    panel.set_xlabel(f"{what}: quartiles, 5% to 95%, and the mean (diamond)")
    return figure


def cost_against_time(comparison: Comparison) -> Figure:
    """What each method's quality costs in decision time."""
    figure, (panel,) = new_figure(1, 7.5, 4.2)
    rows = comparison.summary
    for index, row in enumerate(rows):
        style = line_style(index, linestyle="none", markersize=8)
        panel.plot(row["decision_ms"], row["cost"], label=literal(row["method"]), **style)
        panel.vlines(row["decision_ms"], row["cost_low"], row["cost_high"], style["color"], lw=1)
    for axis, field in (("x", "decision_ms"), ("y", "cost")):
        log_if_wide(panel, axis, min(r[field] for r in rows), max(r[field] for r in rows))
    panel.set(xlabel="Decision time per slot (ms)", ylabel=COST_LABEL)
    figure.legend(**LEGEND)
    return figure


def charge_over_time(comparison: Comparison) -> Figure | None:
    """The emptiest serving satellite's charge: in the first episode, and averaged over all."""
    if "charge_j" not in comparison.played[0].columns:
        return None
    figure, (first, mean) = new_figure(2, 4.4, 3.6)
    longest = comparison.lengths[0]
    time_s = np.arange(longest) * comparison.scenario.slot_s
    for index, played in enumerate(comparison.played):
        episodes = [e for e in played.episodes("lowest_charge_j") if e.shape[1] == longest]
        lowest = np.concatenate(episodes) / 1000
        style = line_style(
            index,
            markevery=(7 * index, max(longest // 8, 1)),
            markersize=6,
        )
        first.plot(time_s, lowest[0], label=literal(played.name), **style)
        mean.plot(time_s, lowest.mean(axis=0), **style)
    for panel, title in (
        (first, "First episode (jumps are handovers)"),
        (mean, "Mean of episodes"),
    ):
        panel.set(xlabel="Time (s)", ylabel="Charge of the emptiest satellite (kJ)", ylim=(0, None))
        panel.set_title(title, fontsize=10)
    figure.legend(**LEGEND)
    return figure
