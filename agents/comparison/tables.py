"""A comparison as a table of text, with its notes."""

import math
from collections.abc import Callable, Iterable

from rich.cells import cell_len

from stenv.agents.comparison.summary import Summarised
from stenv.agents.spreadsheet import Row

Naming = Callable[[str], str]


def one_line(name: str) -> str:
    """A name that cannot break a row."""
    return "".join(character if character.isprintable() else " " for character in name)


def cost_digits(rows: Iterable[Row]) -> int:
    """The decimals that give the least cost four figures."""
    return max(0, 3 - math.floor(math.log10(min((row["cost"] for row in rows), default=1) or 1)))


def cost_cell(row: Row, digits: int) -> str:
    """The mean, and the distance to the farther end of its interval."""
    reach = max(row["cost_high"] - row["cost"], row["cost"] - row["cost_low"])
    return f"{row['cost']:.{digits}f}" + ("" if math.isnan(reach) else f" ± {reach:.{digits}f}")


def cells(comparison: Summarised, named: Naming = one_line) -> list[list[str]]:
    """The header and a row for each method, as text."""
    rows = comparison.summary
    digits = cost_digits(rows)

    def difference(row: Row) -> str:
        mean, low, high = (100 * row[f"relative_difference{end}"] for end in ("", "_low", "_high"))
        if row["method"] == comparison.reference or math.isnan(mean):
            return "-"
        places = 2 if abs(mean) < 10 else 1 if abs(mean) < 100 else 0
        ends = "" if math.isnan(low) else f" [{low:+.{places}f}, {high:+.{places}f}]"
        return f"{mean:+z.{places}f}{ends}"

    columns: dict[str, Callable[[Row], str]] = {
        "Method": lambda row: named(row["method"]),
        "Cost (J)": lambda row: cost_cell(row, digits),
        "Energy (J)": lambda row: f"{row['energy_j']:.{digits}f}",
        "Missed (%)": lambda row: f"{100 * row['miss_rate']:.2f}",
    }
    if rows and "bound_ratio" in rows[0]:
        columns["Cost / bound"] = lambda row: f"{row['bound_ratio']:.4f}".replace("nan", "-")
    if comparison.reference and len(rows) > 1:
        columns[f"vs {named(comparison.reference)} (%)"] = difference
    columns["Time (ms)"] = lambda row: f"{row['decision_ms']:.2f}"
    return [list(columns), *([cell(row) for cell in columns.values()] for row in rows)]


def footnotes(comparison: Summarised, named: Naming = one_line) -> list[str]:
    """What a reader must know to read the table."""
    return [
        *sample_notes(comparison, named),
        *_unsettled(comparison, named),
        *method_notes(comparison, named),
    ]


def sample_notes(comparison: Summarised, named: Naming) -> list[str]:
    """What the numbers are means of."""
    slots, episodes = sum(comparison.lengths), len(comparison.lengths)
    notes = [
        f"Means per slot over {slots:,} slots of {episodes:,} episodes; 95% intervals, which allow "
        "for a miss that these slots did not hold."
        if episodes > 1
        else f"Means per slot over one episode of length {slots:,}, which gives no interval."
    ]
    if comparison.scenario.coupled and any(r["method"] == "optimal" for r in comparison.summary):
        best = named("optimal")
        notes.append(f"Slots are coupled: {best} is best slot by slot, and bounds no episode.")
    return notes


def method_notes(comparison: Summarised, named: Naming) -> list[str]:
    """How each agent was trained and run."""
    notes = []
    for row in comparison.summary:
        seeds = f"mean of {row['training_seeds']} training seeds" * (row["training_seeds"] > 1)
        if text := ", ".join(filter(None, (row["notes"], seeds))):
            notes.append(f"{named(row['method'])}: {text}.")
    return notes


def _unsettled(comparison: Summarised, named: Naming) -> list[str]:
    if comparison.reference is None or len(comparison.lengths) < 2:
        return []
    needs = []
    for row in comparison.summary:
        slots, name = row["slots_to_settle"], named(row["method"])
        if row["method"] == comparison.reference or slots == row["slots"]:
            continue
        if slots is not None:
            needs.append(f"{name} needs about {slots:,} slots")
        elif abs(row["difference"]) <= 1e-6 * row["cost"]:
            needs.append(f"{name} shows no difference")
        else:
            needs.append(f"{name} needs more training seeds")
    return [f"Not settled against {named(comparison.reference)}: {'; '.join(needs)}."] * bool(needs)


def plain_table(comparison: Summarised) -> str:
    """Aligned columns that are also valid Markdown, and are never cut to a terminal's width."""
    table = [[cell.replace("|", "\\|") for cell in row] for row in cells(comparison)]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]

    def line(row: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [row[0] + gaps[0], *(g + cell for g, cell in zip(gaps[1:], row[1:], strict=True))]
        return f"| {' | '.join(padded)} |"

    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    return "\n".join([*map(line, [table[0], rule, *table[1:]]), "", *footnotes(comparison)])
