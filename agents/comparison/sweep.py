"""Sweeps over scenario keys, and their plots. The paper's figures are made of these."""

import dataclasses
import itertools
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stenv.agents.plotting import line_style, literal, log_if_wide, new_figure
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.optimizers.support.text import key_name
from stenv.readers.scenario_file import parse_settings
from stenv.scenario import KEYS, Scenario

Row = Mapping[str, Any]
COST_LABEL = "Cost per slot (J)"

SweepLike = str | Iterable[str] | Mapping[Any, Any]
Point = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A grid. Each axis maps keys that move together to their values at each step."""

    axes: dict[tuple[str, ...], list[tuple[Any, ...]]] = dataclasses.field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.axes)

    @property
    def points(self) -> list[Point]:
        """The keys to change at each point; the last axis moves fastest. No axis gives `[{}]`."""
        keys = list(itertools.chain(*self.axes))
        return [
            dict(zip(keys, itertools.chain(*steps), strict=True))
            for steps in itertools.product(*self.axes.values())
        ]


def parse_sweep(given: Sweep | SweepLike | None) -> Sweep:
    """A sweep from texts, `KEY=a,b` or `KEY:KEY=a:b,c:d`, or a mapping of keys to values.

    Each text or entry is an axis. A tuple of keys takes a tuple of values for each step.
    """
    if given is None or isinstance(given, Sweep):
        return given or Sweep()
    if isinstance(given, Mapping):
        found = [_from_values(keys, values) for keys, values in given.items()]
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        found = [_from_text(text) for text in (given if several else [given])]
    axes: dict[tuple[str, ...], list[tuple[Any, ...]]] = {}
    for keys, steps in found:
        axes[keys] = list(dict.fromkeys(axes.get(keys, []) + steps))
    for key, count in Counter(itertools.chain(*axes)).items():
        if key not in KEYS:
            raise unknown_name("scenario key", key, KEYS)
        if count > 1:
            raise InputError(f"the sweep sets {key} twice at each point; name it once.")
    return Sweep(axes)


def _from_text(text: object) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
    names, _, values = str(text).partition("=")
    keys = tuple(map(key_name, names.split(":")))
    # With one key a colon is part of the value, as in a time of day.
    steps = [step.split(":") if len(keys) > 1 else [step] for step in values.split(",")]
    if any(len(step) != len(keys) or not all(map(str.strip, step)) for step in steps):
        raise InputError(
            f"--sweep {text!r} is not KEY=a,b,c; write it as in satellites=2,3,4, or for keys "
            "that move together, min_data_bits:max_data_bits=1e6:2e6,2e6:4e6."
        )
    return keys, [tuple(parse_settings([f"x={value}"])["x"] for value in step) for step in steps]


def _from_values(names: Any, values: Any) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
    joined = ":".join(map(str, names)) if isinstance(names, tuple) else str(names)
    if isinstance(values, str):
        return _from_text(f"{joined}={values}")
    keys = tuple(map(key_name, joined.split(":")))
    steps = [tuple(map(_plain, _listed(step))) for step in _listed(values)]
    if not steps or any(len(s) != len(keys) or not all(map(_is_single, s)) for s in steps):
        each = f"tuples of {len(keys)} values" if len(keys) > 1 else "values"
        raise InputError(f"the sweep of {names!r} is {values!r:.60}; give a list of {each}.")
    return keys, steps


def _is_single(value: Any) -> bool:
    return (
        isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0
    )


def _listed(values: Any) -> list[Any]:
    return [values] if _is_single(values) else list(values)


def _plain(value: Any) -> Any:
    """NumPy's, torch's and pathlib's values as Python's own, which CSV and JSON can hold."""
    if isinstance(value, np.datetime64 | os.PathLike):
        return str(value)
    if isinstance(value, np.floating):
        return float(str(value))  # a float32's 0.1 is 0.1, not 0.10000000149
    return value.item() if getattr(value, "ndim", 1) == 0 else value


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
