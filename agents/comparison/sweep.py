"""Sweeps over scenario keys, and their plots. The paper's figures are made of these."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stenv.agents.plotting import line_style, literal, log_if_wide, new_figure
from stenv.scenario import Scenario

Row = Mapping[str, Any]
COST_LABEL = "Cost per slot (J)"


class Curve(NamedTuple):
    """One line of a plot: a summary row at each x."""

    label: str
    x: list[Any]
    rows: list[Row]


def swept(base: Scenario, changes: Iterable[Mapping[str, Any]]) -> list[Scenario]:
    """`base` under each change, with automatic penalties held at their largest over the sweep.

    Otherwise a miss would get cheaper along the x axis, and pass for a trend.
    """
    scenarios = [base.replace(**change) for change in changes]
    largest = np.max([scenario.penalties_j for scenario in scenarios], axis=0).tolist()
    keys = ("ground_miss_penalty_j", "space_miss_penalty_j")
    return [
        s.replace(
            **{
                key: held
                for key, held in zip(keys, largest, strict=True)
                if getattr(s, key) is None
            }
        )
        for s in scenarios
    ]


def plot_curves(
    curves: Sequence[Curve],
    x_label: str,
    title: str = "",
    field: str = "cost",
    label: str = COST_LABEL,
) -> Figure:
    """A field against x with 95% bands.

    Beside cost stand the paired difference from the reference, which tells curves apart that
    overlap, and the miss rate, if any task is missed.
    """
    rows = [row for curve in curves for row in curve.rows]
    shown = {field: (label, 1)}
    if field == "cost" and len(curves) > 1 and all("relative_difference" in row for row in rows):
        shown["relative_difference"] = (f"Over {literal(rows[0]['reference'][:26])} (%)", 100)
    if field == "cost" and any(row.get("miss_rate") for row in rows):
        shown["miss_rate"] = ("Tasks missed (%)", 100)
    figure, panels = new_figure(len(shown), 3.9 if len(shown) > 1 else 7.8, 3.9)
    for panel, (name, (y_label, scale)) in zip(panels, shown.items(), strict=True):
        _draw(panel, curves, name, scale)
        panel.set_ylabel(y_label)
        values = [scale * row[name] for row in rows]
        if name == field:
            log_if_wide(panel, "y", min(values), max(values))
        elif name == "relative_difference" and max(values) > 100:
            panel.set_yscale("symlog", linthresh=1)
            panel.yaxis.set_major_formatter("{x:g}")
            panel.set_ylim(bottom=min(-0.3, 1.5 * min(values)))
    for panel in panels:
        panel.set_xlabel(literal(x_label))
        _tick_whole_numbers(panel, {x for curve in curves for x in curve.x})
    widest = max(len(curve.label) for curve in curves) + 9
    lines = math.ceil(len(curves) / max(1, int(figure.get_figwidth() * 14 / widest)))
    handles = panels[0].get_legend_handles_labels()
    figure.legend(
        *handles,
        loc="outside lower center",
        ncols=math.ceil(len(curves) / lines),
        frameon=False,
        fontsize=9,
        handlelength=3,
    )
    if title:
        figure.suptitle(literal(title), fontsize=10)
    return figure


def _tick_whole_numbers(panel: Axes, x: set[Any]) -> None:
    """Ticks stand at the points, if those are few and evenly spaced, and never at a fraction."""
    if not all(isinstance(each, int) for each in x):
        return
    if len(x) <= 8 and len(set(np.diff(sorted(x)))) <= 1:
        panel.set_xticks(sorted(x))
    else:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 4, 5, 10]))


def _draw(panel: Axes, curves: Sequence[Curve], field: str, scale: float) -> None:
    numeric = all(isinstance(x, int | float) for curve in curves for x in curve.x)
    for index, curve in enumerate(curves):
        order = np.argsort(curve.x) if numeric else np.arange(len(curve.x))
        x = [curve.x[i] if numeric else literal(str(curve.x[i])) for i in order]
        mean, low, high = (
            np.array([scale * curve.rows[i][field + end] for i in order])
            for end in ("", "_low", "_high")
        )
        style = line_style(index)
        panel.plot(x, mean, label=literal(curve.label), **style)
        panel.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
