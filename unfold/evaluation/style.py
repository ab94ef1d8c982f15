"""How figures look: sized for an IEEE column, with schemes told apart without colour too."""

import io
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import chain, count, cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from unfold.errors import warn
from unfold.files import replacing

COLUMN, PAGE = 3.5, 7.16  # inches
Looks = dict[str, dict[str, Any]]  # for each label, the arguments of `plot`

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
    "alternating": ("#E69F00", "^", "-."),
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
    "random": ("#555555", "x", "--"),
    "fpa": ("#888888", "+", ":"),
    "upa": ("#009E73", "1", ":"),
}
# For any other label, in this order.
_COLOURS = "#D55E00", "#0072B2", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#888888"
_MARKERS = "Dos^vx+*p<>PXdh1234"
_DASHES = "-", "--", "-.", ":"
_LEGEND_LETTERS, _FOOTNOTE_LETTERS = 17, 19  # in an inch
_LINE_HEIGHT, _USUAL_LINES = 0.16, 2  # inches; a figure has room for this many lines of a legend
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


def looks(labels: Iterable[str]) -> Looks:
    """A colour, a marker and a dash for each label. No two have the same marker.

    A label that is a solver's name looks the same in every figure, unless its marker is taken.
    """
    labels, chosen = list(dict.fromkeys(labels)), dict[str, tuple[str, str, str]]()
    for label in labels:
        if label in _LOOKS and all(marker != _LOOKS[label][1] for _, marker, _ in chosen.values()):
            chosen[label] = _LOOKS[label]
    used = {part for look in chosen.values() for part in look}
    numerals = (f"${number}$" for number in count(1))
    spare = zip(
        cycle(sorted(_COLOURS, key=lambda colour: colour in used)),
        chain((marker for marker in _MARKERS if marker not in used), numerals),
        cycle(_DASHES),
    )
    return {label: _arguments(*(chosen.get(label) or next(spare))) for label in labels}


def _arguments(colour: str, marker: str, line: str) -> dict[str, Any]:
    face = colour if line == "-" else "none"
    return {"color": colour, "marker": marker, "linestyle": line, "markerfacecolor": face}


def dash(index: int) -> Any:
    """A line style, and another for each index."""
    if index < len(_DASHES):
        return _DASHES[index]
    dots = index - len(_DASHES) + 2
    return 0, (6, 1.5, *(1, 1.5) * dots)


def add_legend(figure: Figure, handles: Mapping[str, Any], most_columns: int = 3) -> None:
    """Above the axes, where it hides nothing, in as many columns as fit. Names stay plain text."""
    letters, for_the_line = int(_LEGEND_LETTERS * figure.get_figwidth()), 7
    labels = [textwrap.fill(label, letters - for_the_line) for label in handles]
    widest = max(map(len, labels), default=0) + for_the_line
    columns = max(1, min(most_columns, letters // widest))
    lines = math.ceil(sum(len(label.splitlines()) for label in labels) / columns)
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * max(0, lines - _USUAL_LINES))
    legend = figure.legend(
        list(handles.values()),
        labels,
        loc="outside upper center",
        ncols=columns,
        columnspacing=1.2,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def add_footnote(figure: Figure, text: str) -> None:
    """Below the axes, so that it stays with the figure wherever that goes."""
    if text:
        letters = int(_FOOTNOTE_LETTERS * figure.get_figwidth())
        lines = textwrap.wrap(text, letters)
        figure.set_figheight(figure.get_figheight() + 0.75 * _LINE_HEIGHT * len(lines))
        figure.supxlabel("\n".join(lines), size=6.5, color="0.25", parse_math=False)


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
