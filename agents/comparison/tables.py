"""A comparison as a table: for the terminal, a spreadsheet and LaTeX."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from rich.cells import cell_len

from stenv.agents.comparison.summary import Summarised

Row = Mapping[str, Any]

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bracket or a star would be read as its argument
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}


def cells(comparison: Summarised) -> list[list[str]]:
    """The header and a row for each method, as text."""
    rows = comparison.summary
    digits = max(0, 3 - math.floor(math.log10(min((r["cost"] for r in rows), default=1) or 1)))

    def cost(row: Row) -> str:
        half = (row["cost_high"] - row["cost_low"]) / 2
        return f"{row['cost']:.{digits}f}" + ("" if math.isnan(half) else f" ± {half:.{digits}f}")

    def difference(row: Row) -> str:
        if row["method"] == comparison.reference:
            return "-"
        mean, low, high = (100 * row[f"relative_difference{end}"] for end in ("", "_low", "_high"))
        places = 2 if abs(mean) < 10 else 1 if abs(mean) < 100 else 0
        ends = "" if math.isnan(low) else f" [{low:+.{places}f}, {high:+.{places}f}]"
        return "-" if math.isnan(mean) else f"{mean:+.{places}f}{ends}"

    columns: dict[str, Callable[[Row], str]] = {
        "Method": lambda row: "".join(c if c.isprintable() else " " for c in row["method"]),
        "Cost (J)": cost,
        "Energy (J)": lambda row: f"{row['energy_j']:.{digits}f}",
        "Missed (%)": lambda row: f"{100 * row['miss_rate']:.2f}",
    }
    if rows and "bound_ratio" in rows[0]:
        columns["Cost / bound"] = lambda row: f"{row['bound_ratio']:.4f}".replace("nan", "-")
    if comparison.reference and len(rows) > 1:
        columns[f"vs {columns['Method']({'method': comparison.reference})} (%)"] = difference
    columns["Time (ms)"] = lambda row: f"{row['decision_ms']:.2f}"
    return [list(columns), *([cell(row) for cell in columns.values()] for row in rows)]


def footnotes(comparison: Summarised) -> list[str]:
    """What a reader must know to read the table."""
    lengths = comparison.lengths
    notes = [f"Means per slot over {sum(lengths)} slots of {len(lengths)} episodes; 95% intervals."]
    if comparison.scenario.coupled:
        notes.append("Slots are coupled: `optimal` is best slot by slot, and bounds no episode.")
    return notes + [
        f"{row['method']}: {row['notes']}." for row in comparison.summary if row["notes"]
    ]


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


def latex_table(comparison: Summarised, title: str) -> str:
    """A table for `\\input`; it needs the booktabs package."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text.replace("`", ""))

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in cells(comparison))
    return "\n".join(
        [
            r"\begin{table*}",
            r"\centering\small",
            rf"\caption{{{escaped(' '.join([f'{title}.', *footnotes(comparison)]))}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(cells(comparison)[0]) - 1)}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            "\\end{table*}\n",
        ]
    )


def csv_text(rows: Iterable[Row]) -> str:
    """CSV in which a spreadsheet takes no name for a formula. NaN and None are empty cells."""

    def safe(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip(" ").startswith(
            ("=", "+", "-", "@", "\t", "\r")
        ):
            return f"'{value}"
        return None if isinstance(value, float) and math.isnan(value) else value

    rows, text = list(rows), io.StringIO()
    names = list(dict.fromkeys(name for row in rows for name in row)) or ["method"]
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: safe(value) for name, value in row.items()} for row in rows)
    return text.getvalue()
