"""The files of a results folder."""

import base64
import itertools
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from stenv.agents.comparison import charts
from stenv.agents.comparison.results import Comparison
from stenv.agents.comparison.sweep import Curve, Sweep, parse_sweep, plot_curves
from stenv.agents.comparison.tables import cells, csv_text, footnotes, latex_table
from stenv.agents.plotting import encode, save_figure
from stenv.optimizers.support.text import write_atomically
from stenv.readers.scenario_file import scenario_toml
from stenv.scenario import Scenario

FORMAT, VERSION = "stenv-results", 1
MANIFEST = "results.json"
FILES = ("summary.csv", "slots.csv", "table.tex", "report.html", "scenario.toml", MANIFEST)
FILES_OF_A_SWEEP = ("sweep.png", "sweep.pdf")


@dataclass(frozen=True)
class Report:
    """One comparison, or one for each value of a swept key."""

    title: str
    scenario: Scenario
    comparisons: list[Comparison]
    sweep: Sweep | tuple[str, list[Any]] | None
    command: str
    settings: dict[str, Any]
    identity: str  # the same for runs that do the same work
    facts: list[dict[str, Any]] = field(default_factory=list)  # what each point ran on

    @property
    def points(self) -> list[tuple[dict[str, Any], Comparison]]:
        """Each comparison with the swept key's value there."""
        at = parse_sweep(dict([self.sweep]) if isinstance(self.sweep, tuple) else self.sweep).points
        return list(zip(at, self.comparisons, strict=True))

    @property
    def failures(self) -> list[str]:
        """A message for each method and point that has no result."""
        return [
            f"at {heading(at)}, {failure}" if at else failure
            for at, comparison in self.points
            for failure in comparison.failures
        ]

    def rows(self, table: str) -> list[dict[str, Any]]:
        """The rows of `summary` or `slots`, of all points."""
        return [
            {"method": row["method"]} | at | row
            for at, comparison in self.points
            for row in getattr(comparison, table)
        ]

    def write(self, folder: Path) -> None:
        """Write every file. Results of other work that are there move to a subfolder."""
        self._keep_earlier(folder)
        manifest = {"format": FORMAT, "version": VERSION, "identity": self.identity}
        manifest |= {"command": self.command, "settings": self.settings, "failures": self.failures}
        manifest["facts"] = self.facts
        write_atomically(folder / MANIFEST, json.dumps(manifest, indent=2, default=str) + "\n")
        write_atomically(folder / "scenario.toml", scenario_toml(self.scenario))
        for table in ("summary", "slots"):
            write_atomically(folder / f"{table}.csv", csv_text(self.rows(table)))
        tables = (latex_table(c, f"{self.title} {heading(at)}".strip()) for at, c in self.points)
        write_atomically(folder / "table.tex", "\n".join(tables))
        figures = self._figures()
        for name in FILES_OF_A_SWEEP if self.sweep and figures else ():
            save_figure(next(iter(figures.values())), folder / name)
        write_atomically(folder / "report.html", self._html(figures))

    def _keep_earlier(self, folder: Path) -> None:
        try:
            if json.loads((folder / MANIFEST).read_bytes())["identity"] == self.identity:
                return
        except (OSError, ValueError, KeyError, TypeError):
            pass
        present = [name for name in (*FILES, *FILES_OF_A_SWEEP) if (folder / name).exists()]
        if present:
            places = (folder / f"earlier-{number}" for number in itertools.count(1))
            place = next(place for place in places if not place.exists())
            place.mkdir()
            for name in present:
                (folder / name).rename(place / name)

    def _figures(self) -> dict[str, Figure]:
        rows = self.rows("summary")
        if not rows:
            return {}
        if self.sweep:
            key, curves = next(iter(self.points[0][0])), dict[str, Curve]()
            for row in rows:
                curve = curves.setdefault(row["method"], Curve(row["method"], [], []))
                curve.x.append(row[key])
                curve.rows.append(row)
            return {f"Cost against {key}": plot_curves(list(curves.values()), key)}
        figures = {
            "Distribution of cost": charts.distribution(self.comparisons[0]),
            "Cost against decision time": charts.cost_against_time(self.comparisons[0]),
            "Charge over time": charts.charge_over_time(self.comparisons[0]),
        }
        return {title: figure for title, figure in figures.items() if figure}

    def _html(self, figures: dict[str, Figure]) -> str:
        source = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
        template: jinja2.Template = jinja2.Template(source, autoescape=True, trim_blocks=True)
        return template.render(
            title=self.title,
            failures=self.failures,
            tables=[(heading(at) or "Results", cells(c), footnotes(c)) for at, c in self.points],
            pictures=[(t, base64.b64encode(encode(f, "png")).decode()) for t, f in figures.items()],
            command=self.command,
            settings=self.settings,
            scenario=scenario_toml(self.scenario),
        )


def heading(at: dict[str, Any]) -> str:
    """A point of a sweep in words; empty without one."""
    return ", ".join(f"{key} = {value}" for key, value in at.items())
