"""The look of every plot: legible in grey and to colour-blind readers."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from stenv.optimizers.support.text import write_atomically

# Okabe and Ito's palette, without its yellow. Markers and dashes repeat what colour says.
_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dv<>PXh*pd"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    """The style of a plot's `index`-th series. Open markers of falling size show overlaps."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 8 - 0.6 * (index % 7),
        "markerfacecolor": "none",
        "linewidth": 1.3,
        **changes,
    }


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is: not as mathematics, nor hidden from a legend."""
    return text.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", text.startswith("_"))


def new_figure(
    panels: int = 1, width: float = 4.6, height: float = 3.5
) -> tuple[Figure, list[Axes]]:
    """Panels side by side, without pyplot's global state."""
    figure = Figure((width * panels, height), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.grid(True, color="0.88", linewidth=0.6)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def log_if_wide(panel: Axes, which: str, low: float, high: float) -> None:
    """Make the x or y axis logarithmic, with plain labels, if its values span a wide range."""
    if low > 0 and high / low > 6:
        getattr(panel, f"set_{which}scale")("log")
        axis = getattr(panel, f"{which}axis")
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def encode(figure: Figure, kind: str) -> bytes:
    """A figure as a PNG or PDF file's bytes."""
    buffer = io.BytesIO()
    # Journals refuse Type 3 fonts; no date keeps a file's bytes the same from run to run.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        metadata = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(buffer, format=kind, dpi=150, metadata=metadata)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format of the path's ending."""
    write_atomically(path, encode(figure, path.suffix[1:]))
