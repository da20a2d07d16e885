"""The files of a results folder."""

import base64
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2

from stenv.agents.comparison.charts import comparison_panels
from stenv.agents.comparison.latex import latex_table
from stenv.agents.comparison.output import Content, OutputFolder
from stenv.agents.comparison.results import Comparison
from stenv.agents.comparison.sweep import Sweep, parse_sweep
from stenv.agents.comparison.tables import cells, footnotes
from stenv.agents.comparison.trends import sweep_panels
from stenv.agents.spreadsheet import csv_pieces, csv_text
from stenv.readers.scenario_file import scenario_toml
from stenv.scenario import Scenario


@dataclass(frozen=True)
class Report:
    """One comparison, or one for each point of a sweep."""

    title: str
    scenario: Scenario
    comparisons: list[Comparison]
    sweep: Sweep | tuple[str, list[Any]] | None
    command: str
    settings: dict[str, Any]
    identity: str  # the same for runs that do the same work
    facts: list[dict[str, Any]] = field(default_factory=list)  # what each point ran on

    @property
    def _sweep(self) -> Sweep:
        return parse_sweep(dict([self.sweep]) if isinstance(self.sweep, tuple) else self.sweep)

    @property
    def points(self) -> list[tuple[dict[str, Any], Comparison]]:
        """Each comparison with the swept keys' values there."""
        return list(zip(self._sweep.points, self.comparisons, strict=True))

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

    def write(self, folder: Path) -> dict[str, Path]:
        """Write every file; by its usual name, where each went. See `OutputFolder.publish`."""
        sweep, pictures = self._sweep, []
        files: dict[str, Content] = {
            "scenario.toml": scenario_toml(self.scenario),
            "summary.csv": csv_text(self.rows("summary")),
            "slots.csv": self._slots_csv(),
            "table.tex": latex_table(self.comparisons, sweep, self.title),
        }
        panels = (
            sweep_panels(sweep, self.comparisons)
            if sweep
            else comparison_panels(self.comparisons[0])
        )
        for name, (caption, panel) in panels.items():
            files |= (drawn := panel.files(name))
            pictures.append((name, caption, base64.b64encode(drawn[f"{name}.png"]).decode()))
        files["report.html"] = self._html(pictures)
        manifest = {"identity": self.identity, "command": self.command, "settings": self.settings}
        more = {"failures": self.failures, "points": sweep.points, "facts": self.facts}
        return OutputFolder(folder).publish("results", manifest | more, files)

    def _slots_csv(self) -> Iterator[str]:
        firsts = (
            row for each in self.comparisons for row in itertools.islice(each.iter_slots(), 1)
        )
        columns = dict.fromkeys(itertools.chain(["method"], self.points[0][0], *firsts))
        rows = (at | row for at, comparison in self.points for row in comparison.iter_slots())
        return csv_pieces(list(columns), rows)

    def _html(self, pictures: list[tuple[str, str, str]]) -> str:
        source = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
        template: jinja2.Template = jinja2.Template(source, autoescape=True, trim_blocks=True)
        return template.render(
            title=self.title,
            failures=self.failures,
            tables=[(heading(at) or "Results", cells(c), footnotes(c)) for at, c in self.points],
            pictures=pictures,
            facts=[
                (heading(at), [f"{key}: {value}" for key, value in facts.items()])
                for (at, _), facts in zip(self.points, self.facts, strict=False)
            ],
            command=self.command,
            settings=self.settings,
            scenario=scenario_toml(self.scenario),
        )


def heading(at: dict[str, Any]) -> str:
    """A point of a sweep in words; empty without one."""
    return ", ".join(f"{key} = {value}" for key, value in at.items())
