"""Results as tables: for the console, and in LaTeX."""

import math
import unicodedata
from contextlib import suppress

from unfold.evaluation.plot import Plot
from unfold.evaluation.rows import (
    Row,
    by_scheme,
    explanation,
    gain_of,
    grouped,
    label_of,
    metric_of,
    reference_of,
)
from unfold.model.model import Model

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row these two would extend the line break before them
    "*": "{*}",
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "°": r"$^\circ$"},
    **{
        "±": r"$\pm$",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        "\N{MINUS SIGN}": "$-$",
        "≤": r"$\le$",
    },
    **{
        "≥": r"$\ge$",
        "\N{EN DASH}": "--",
        "\N{EM DASH}": "---",
        "²": "$^2$",
        "\N{MICRO SIGN}": r"$\mu$",
    },
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)
_OPTIONAL_COLUMNS = {
    "stationarity_median": ("stationarity", ".1e"),
    "nmse_db": ("NMSE (dB)", ".2f"),
    "data_share": ("time for data", ".1%"),
}
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"


def format_table(model: Model, rows: list[Row]) -> str:
    """ASCII but for the user's own labels, so that it prints on any console."""
    first = "solver" if all(label_of(row) == row["solver"] for row in rows) else "scheme"
    header = [first, "mean", "median", f"gain over {reference_of(rows[0])}", "feasible", "residual"]
    cells = [[*header, "ms/channel"], *(_console_cells(row, rows) for row in rows)]
    if not rows[0]["reference"]:
        cells = [[*line[:3], *line[4:]] for line in cells]  # there are no gains
    for key, (title, style) in _OPTIONAL_COLUMNS.items():
        if all(math.isnan(row[key]) for row in rows):
            continue
        column = [title, *(_or_dash(row[key], style) for row in rows)]
        cells = [[*line[:-1], added, line[-1]] for line, added in zip(cells, column, strict=True)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    count, groups = rows[0]["channels"], rows[0]["groups"]
    shared = f" in {groups} groups" * (groups < count)
    lines = [f"{model.task.metric_name}, {count} channels{shared}, 95% intervals"]
    for name, *numbers in cells:
        aligned = (text.rjust(width) for text, width in zip(numbers, widths[1:], strict=True))
        lines.append("  ".join([name.ljust(widths[0]), *aligned]))
    if any(0 < row["feasible_share"] < 1 for row in rows):
        lines.append(
            "A value with a percentage is of the feasible channels alone; a gain, of those that "
            "are feasible under both."
        )
    if model.task.quality_name:
        lines.append(f"Gains are in {model.task.quality_name}.")
    if rows[0]["empty_links"]:
        lines.append(f"Links without a path: {rows[0]['empty_links']}. They count in every figure.")
    moved = [f"{label_of(x)} {x['moved_mean']:.3g}" for x in rows if x["moved_mean"] > 0]
    lines += [f"Mean distance moved, in wavelengths: {', '.join(moved)}."] * bool(moved)
    lines += [f"{label_of(row)}: {row['note']}" for row in rows if row["note"]]
    lines += [_failures(row) for row in rows if _failed_share(row) > 0]
    return "\n".join(lines)


def _failures(row: Row) -> str:
    share = _failed_share(row)
    what = "hit the iteration limit, miss a constraint, or have no finite metric or gradient"
    if math.isclose(share, 1 - row["feasible_share"]):
        what = "have no feasible result"
    return f"{label_of(row)}: {share:.2%} of the channels {what}; see status in its solution file."


def _failed_share(row: Row) -> float:
    """With a status from 1 to 4. The row's note tells of status 5."""
    unconverged = row["unconverged_share"] if row["unconverged_share"] > 0 else 0
    return float(round(1 - row["done_share"] - unconverged, 12))


def _or_dash(value: float, style: str) -> str:
    return "-" if math.isnan(value) else f"{value:{style}}"


def _console_cells(row: Row, rows: list[Row]) -> list[str]:
    if math.isnan(row["feasible_share"]):
        return [label_of(row), *["n/a"] * 6]
    mean = _with_interval(row["feasible_mean"], row["feasible_ci95"], ".5g")
    gain = _with_interval(row["gain_mean"], row["gain_ci95"], "+.3g")
    mark = metric_of(row).mark
    return [
        label_of(row),
        _marked(mean, mark),
        _marked(_or_dash(row["feasible_median"], ".5g"), mark),
        "-" if label_of(row) == row["reference"] else _marked(gain, gain_of(row, rows).mark),
        f"{math.floor(row['feasible_share'] * 1000) / 10:.1f}%",  # never round up to 100
        f"{row['residual_mean']:.2g}",
        f"{row['seconds_per_channel'] * 1e3:.4f}",
    ]


def _marked(text: str, mark: str) -> str:
    return f"{text} ({mark})" if mark and text != "-" else text


def _with_interval(mean: float, interval: float, style: str) -> str:
    if math.isnan(mean):
        return "-"
    return f"{mean:{style}}" + ("" if math.isnan(interval) else f" +- {interval:.2g}")


def latex_table(rows: list[Row], plot: Plot) -> str:
    """A table of a sweep, with a row for each scheme. It needs no package."""
    values, first = list(grouped(rows, "value")), rows[0]
    with suppress(ValueError):  # words keep their order
        values = sorted(values, key=float)
    notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))
    body = []
    for label, group in by_scheme(rows).items():
        cells = {row["value"]: _latex_cell(row, notes) for row in group}
        body.append([_escaped(label), *(cells.get(value, "--") for value in values)])
    caption = f"{first['shown'].title()} {first['metric_name']}, with 95% intervals."
    if plot.ylabel is not None:
        caption = f"{plot.ylabel}: the {first['shown']}, with 95% intervals."
    caption += " " + explanation(map(metric_of, rows))
    header = [_escaped(text) for text in (plot.xlabel or first["key"], *values)]
    columns = len(header)
    footnotes = [
        [rf"\multicolumn{{{columns}}}{{p{{0.9\textwidth}}}}{{$^{{{k}}}${_escaped(note)}}}"]
        for k, note in enumerate(notes, 1)
    ]

    def lines(table: list[list[str]]) -> list[str]:
        return [" & ".join(cells) + r" \\" for cells in table]

    return "\n".join(
        [
            r"\begin{table*}\centering\footnotesize",
            rf"\caption{{{_escaped(caption)}}}",
            rf"\begin{{tabular}}{{l{'c' * len(values)}}}",
            *(r"\hline", *lines([header]), r"\hline", *lines(body), r"\hline", *lines(footnotes)),
            r"\end{tabular}",
            "\\end{table*}\n",
        ]
    )


def _latex_cell(row: Row, notes: list[str]) -> str:
    shown = metric_of(row)
    centre, low, high = shown.centre, shown.low, shown.high
    mark = f" ({_escaped(shown.mark)})" if shown.mark else ""
    mark += rf"\textsuperscript{{{notes.index(row['note']) + 1}}}" if row["note"] else ""
    if not math.isfinite(centre):
        return f"n/a{mark}"
    if not high - low > 0:
        return f"${centre:.4g}${mark}"
    digits = min(max(1 - math.floor(math.log10((high - low) / 2)), 0), 12)
    if row["shown"] == "median":
        below, above = (f"{end - centre:+.{digits}f}" for end in (low, high))
        return f"${centre:.{digits}f}_{{{below}}}^{{{above}}}${mark}"
    return rf"${centre:.{digits}f} \pm {high - centre:.{digits}f}${mark}"


def _escaped(text: object) -> str:
    return "".join(map(_latex_letter, unicodedata.normalize("NFC", " ".join(str(text).split()))))


def _latex_letter(letter: str) -> str:
    """In ASCII, which every TeX engine takes. A letter that has no command becomes its code."""
    if letter.isascii() or letter in _LATEX:
        return _LATEX.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    form, _, code = unicodedata.decomposition(letter).partition(" ")
    if form in ("<sub>", "<super>") and " " not in code:
        return f"\\text{form[1:-1]}script{{{_latex_letter(chr(int(code, 16)))}}}"
    *kind, name = unicodedata.name(letter, "?").lower().replace("lamda", "lambda").split()
    if (
        kind == ["greek", "small", "letter"]
        and "\u03b1" <= letter <= "\u03c9"
        and name != "omicron"
    ):
        return f"$\\{name}$"
    if kind == ["greek", "capital", "letter"] and name.title() in _GREEK_CAPITALS.split():
        return f"$\\{name.title()}$"
    return f"{{[}}U+{ord(letter):04X}]"
