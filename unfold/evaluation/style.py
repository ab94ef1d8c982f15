"""How figures look: sized for an IEEE column, with solvers told apart without colour too."""

import io
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from unfold.errors import warn
from unfold.files import replacing

COLUMN, PAGE = 3.5, 7.16  # inches

_SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 8,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "lines.linewidth": 1.0,
    "lines.markersize": 4.2,
    "lines.markeredgewidth": 0.8,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
}
# Colours are Okabe and Ito's. Filled markers are the penalty method's three solvers.
_LOOKS = {
    "unfolded_search": ("#D55E00", "D", "-"),
    "unfolded": ("#0072B2", "o", "-"),
    "classical": ("#000000", "s", "-"),
    "sca": ("#009E73", "^", "--"),
    "pso": ("#CC79A7", "v", "-."),
    "adam": ("#56B4E9", "h", "--"),
    "mdd": ("#E69F00", "p", "--"),
    "flexible": ("#56B4E9", "*", "-."),
    "exhaustive": ("#000000", "X", ":"),
    "greedy": ("#E69F00", "<", "-."),
    "relax_round": ("#009E73", ">", "-."),
    "selection": ("#555555", "x", ":"),
    "best_measured": ("#E69F00", "P", "--"),
    "site": ("#CC79A7", "d", ":"),
    "fpa": ("#888888", "+", ":"),
    "upa": ("#009E73", "1", ":"),
}
# Tried in this order for a letter that Matplotlib's own font lacks.
_FALLBACKS = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "Microsoft YaHei", "PingFang SC", "Malgun Gothic"),
    *("WenQuanYi Zen Hei", "Arial Unicode MS", "Droid Sans Fallback", "Noto Sans"),
)


@cache
def _fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _FALLBACKS if name in installed)]


def drawable(text: str) -> str:
    """`text`, with its code in the place of a letter that no installed font has."""
    if text.isascii():
        return text
    fonts = [font_manager.get_font(font_manager.findfont(name)) for name in _fonts()]
    missing = {
        x for x in text if not x.isascii() and not any(f.get_char_index(ord(x)) for f in fonts)
    }
    if missing:
        warn("Figures show codes for the letters that no font has. Install the Noto fonts.")
    return "".join(f"[U+{ord(x):04X}]" if x in missing else x for x in text)


def look(solver: str) -> dict[str, Any]:
    """The arguments of `plot` for a solver, the same in every figure."""
    code = zlib.crc32(solver.encode())
    colour, marker, line = _LOOKS.get(solver, (f"C{code % 10}", "<>hXd8P"[code % 7], "--"))
    face = colour if line == "-" else "none"
    return {"color": colour, "marker": marker, "linestyle": line, "markerfacecolor": face}


def add_legend(figure: Figure, handles: Mapping[str, Any], columns: int = 3) -> None:
    """Above the axes, where it hides nothing. Names stay plain text."""
    legend = figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside upper center",
        ncols=columns,
        columnspacing=1.2,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def label_metric(axes: Axes, row: Mapping[str, Any]) -> None:
    """Name the y axis. A heavy-tailed metric over a wide range gets a logarithmic one."""
    axes.set_ylabel(f"{row['shown']} {row['metric_name']}", parse_math=False)
    low, high = axes.dataLim.intervaly
    if row["shown"] == "median" and 0 < 4 * low < high:
        axes.set_yscale("log")
        if high < 20 * low:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())


def write_figure(path: Path, draw: Callable[..., Figure], *data: Any) -> None:
    """`draw(*data)`, as PNG to look at and as PDF for a paper."""
    with matplotlib.rc_context(_SETTINGS | {"font.family": _fonts()}):
        figure = draw(*data)
        for text in figure.findobj(Text):
            text.set_text(drawable(text.get_text()))
        for kind in ("png", "pdf"):
            picture = io.BytesIO()  # on a full disk, the PDF writer fails with another error
            figure.savefig(picture, format=kind, dpi=200)
            with replacing(path.with_suffix(f".{kind}")) as scratch:
                scratch.write_bytes(picture.getvalue())
