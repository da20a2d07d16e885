"""The experiments of the paper's section IV, and its Table I."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stenv.agents.comparison.journal import Journal
from stenv.agents.comparison.results import Comparison
from stenv.agents.comparison.statistics import bootstrap
from stenv.agents.comparison.study import Design, Execution, Study
from stenv.agents.comparison.sweep import Curve, Row, plot_curves, swept
from stenv.agents.comparison.tables import csv_text
from stenv.agents.plotting import save_figure
from stenv.optimizers.support.errors import SolverError, unknown_name
from stenv.optimizers.support.text import write_atomically
from stenv.scenario import Scenario

Change = Mapping[str, Any]

ITERATIONS_SHOWN = 8
RUNTIME_SLOTS = {"fast": 30, "sdr": 3}


@dataclass(frozen=True)
class Experiment:
    """Every method at every x, in every series."""

    x_label: str
    x: Mapping[Any, Change]
    series: Mapping[str, Change]
    methods: tuple[str, ...] = ("algorithm1",)


def experiments(base: Scenario) -> dict[str, Experiment]:
    """The paper's figures 2 to 7 and Table I. It gives few of the axes' values; these are ours."""
    ground_hz, orbit_hz = base.station_cpu_hz, base.satellite_cpu_hz
    mean_bits = (base.ground_min_data_bits + base.ground_max_data_bits) / 2

    def users(ground: int, space: int) -> Change:
        return {"ground_users": ground, "space_users": space}

    def cpus(station: float, satellite: float) -> tuple[str, Change]:
        label = f"BS {station / 1e9:g} GHz, LEO {satellite / 1e9:g} GHz"
        return label, {"station_cpu_hz": station, "satellite_cpu_hz": satellite}

    def sizes(factor: float) -> tuple[float, Change]:
        keys = [key for key in Scenario.model_fields if key.endswith("_data_bits")]
        return factor * mean_bits / 1e3, {key: factor * getattr(base, key) for key in keys}

    return {
        "convergence": Experiment(
            "Iteration",
            {0: {}},
            {f"K = L = {n}": users(n, n) for n in (5, 10, 15)},
            ("algorithm1", "algorithm1-printed"),
        ),
        "deadline": Experiment(
            "Deadline (ms)",
            {ms: {"deadline_s": ms / 1000} for ms in (60, 80, 100, 120, 140, 160)},
            {"": {}},
            ("algorithm1", "ftp", "zfbf", "ro", "acr", "hco", "algorithm1-printed"),
        ),
        "users": Experiment(
            "Ground users K",
            {k: {"ground_users": k} for k in (4, 8, 12, 16, 20)},
            {f"L = {n}": {"space_users": n} for n in (5, 10, 15)},
        ),
        "bandwidth": Experiment(
            "Ground and satellite bandwidth (MHz)",
            {mhz: {"radio_bandwidth_hz": mhz * 1e6} for mhz in (5, 10, 15, 20, 25, 30)},
            {f"{n} antennas": {"antennas": n} for n in (16, 24, 32)},
        ),
        "nodes": Experiment(
            "Satellites N",
            {n: {"satellites": n} for n in (1, 2, 3, 4, 5, 6)},
            {f"M = {m}": {"base_stations": m} for m in (1, 2, 4)},
        ),
        "data-size": Experiment(
            "Mean task size (kbit)",
            dict(map(sizes, (0.5, 0.75, 1.0, 1.25, 1.5))),
            dict(
                [
                    cpus(ground_hz, orbit_hz),
                    cpus(ground_hz + 10e9, orbit_hz),
                    cpus(ground_hz, orbit_hz + 10e9),
                ]
            ),
        ),
        "runtime": Experiment(
            "Antennas at each node",
            {n: {"antennas": n} for n in range(16, 65, 8)},
            {
                f"K = {k}, M = N = {n}": {"ground_users": k, "base_stations": n, "satellites": n}
                for n, k in itertools.product((2, 4), (10, 20))
            },
        ),
    }


def make_figures(
    base: Scenario, title: str, only: Sequence[str], design: Design, execution: Execution, out: Path
) -> Iterable[Path]:
    """Write each experiment as PNG, PDF and CSV; the PNGs' paths as they are made."""
    known, journal, used = experiments(base), Journal(out), set()
    for name in only:
        if name not in known:
            raise unknown_name("figure", name, known)
    for name in only or known:
        experiment, own, place = (
            known[name],
            replace(design, histories=name == "convergence"),
            execution,
        )
        if name == "runtime":  # alone on the machine, or the times would measure the neighbours
            slots = min(RUNTIME_SLOTS[design.options.inner_solver], design.slots or 10**9)
            own, place = replace(design, slots=slots), replace(execution, workers=1)
        grid = list(itertools.product(experiment.series, experiment.x))
        scenarios = swept(base, [{**experiment.series[s], **experiment.x[x]} for s, x in grid])
        study = Study([(scenario, experiment.methods) for scenario in scenarios], own)
        found = dict(zip(grid, study.run(place, journal), strict=True))
        used |= study.trial_ids
        for failure in (failure for each in found.values() for failure in each.failures):
            raise SolverError(f"in the {name} figure, {failure}")
        yield _write(name, experiment, found, f"{title}, {design.options.inner_solver} solver", out)
    journal.close(used)


def _write(
    name: str,
    experiment: Experiment,
    found: dict[tuple[str, Any], Comparison],
    title: str,
    out: Path,
) -> Path:
    curves = []
    for method, series in itertools.product(experiment.methods, experiment.series):
        label = ", ".join([method] * (len(experiment.methods) > 1) + [series] * bool(series))
        if name == "convergence":
            curves.append(_iterations(label, found[series, 0], method))
        else:
            rows: list[Row] = [_paired(found, series, x, method) for x in experiment.x]
            curves.append(Curve(label, list(experiment.x), rows))
    table = [
        {"series": curve.label, experiment.x_label: x}
        | {key: value for key, value in row.items() if key.startswith(_COLUMNS)}
        for curve in curves
        for x, row in zip(curve.x, curve.rows, strict=True)
    ]
    write_atomically(out / f"{name}.csv", csv_text(table))
    what = ("decision_ms", "Time per slot (ms)") if name == "runtime" else ()
    figure = plot_curves(curves, experiment.x_label, title, *what)
    for ending in ("pdf", "png"):
        save_figure(figure, out / f"{name}.{ending}")
    return out / f"{name}.png"


_COLUMNS = (
    "method",
    "cost",
    "energy_j",
    "miss_rate",
    "decision_ms",
    "slots",
    "iterations",
    "rising",
    "relative_difference",
    "final",
)


def _paired(
    found: dict[tuple[str, Any], Comparison], series: str, x: Any, method: str
) -> dict[str, Any]:
    """A summary row. Where series differ, its difference is from the first: they share draws."""
    first, row = next(iter(found))[0], found[series, x][method]
    if not series:
        return row
    own, base = (found[name, x].played[0].sums("cost") for name in (series, first))
    ends = zip(("", "_low", "_high"), bootstrap(own, base[0], base), strict=True)
    return row | {"reference": first} | {f"relative_difference{end}": value for end, value in ends}


def _iterations(label: str, comparison: Comparison, method: str) -> Curve:
    """The mean cost after each iteration; a slot that has converged stays at its last cost."""
    played = next(played for played in comparison.played if played.name == method)
    histories = played.histories
    every = [history for episode in histories for history in episode]
    facts = {
        "method": method,
        "final_miss_rate": comparison[method]["miss_rate"],
        "iterations_mean": float(np.mean([len(history) for history in every])),
        "iterations_most": max(map(len, every)),
        "rising_share": float(np.mean([(np.diff(history) > 0).any() for history in every])),
    }
    label += f" ({comparison[method]['miss_rate']:.0%} missed)"
    curve = Curve(label, list(range(1, ITERATIONS_SHOWN + 1)), [])
    for iteration in curve.x:
        sums = [sum(history[:iteration][-1] for history in episode) for episode in histories]
        cost = bootstrap(np.array([sums]), np.array(comparison.lengths, float))
        curve.rows.append(facts | {"cost": cost.mean, "cost_low": cost.low, "cost_high": cost.high})
    return curve
