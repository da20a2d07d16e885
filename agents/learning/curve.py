"""A run's learning curve."""

from pathlib import Path

from stenv.agents.learning.folder import Row
from stenv.agents.plotting import line_style, log_if_wide, new_figure, save_figure


def save_curve(rows: list[Row], title: str, path: Path) -> None:
    """Plot the validation cost over the expert's, and the miss rate, against steps."""
    figure, (cost, misses) = new_figure(2, 4.0, 3.0)
    steps, ratios = [row["steps"] for row in rows], [row["over_expert"] for row in rows]
    cost.axhline(1, color="0.5", linewidth=1, linestyle="--")
    cost.plot(steps, ratios, **line_style(0, markersize=4))
    log_if_wide(cost, "y", min(1, *ratios), max(ratios))
    cost.set(xlabel="Steps", ylabel="Validation cost / expert's cost")
    misses.plot(steps, [100 * row["miss_rate"] for row in rows], **line_style(0, markersize=4))
    misses.set(xlabel="Steps", ylabel="Tasks missed (%)")
    figure.suptitle(title)
    save_figure(figure, path)
