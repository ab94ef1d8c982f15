"""The command line as Hydra must get it, so that a path or a label means what was typed."""

import re
from urllib.parse import unquote

from hydra.core.override_parser.types import Quote, QuotedString

from unfold.errors import InputError

_PATH_KEYS = (
    *("out", "checkpoint", "start", "redraw", "problem.ports"),
    *("channels.file", "csi.file", "csi.checkpoint", "pilots.file"),
)
_LABEL_KEYS = ("reference", "plot.xlabel", "plot.ylabel")
_OVERRIDE = re.compile(r"([+~]{0,2})([\w./@]+)=(.*)", re.DOTALL)
# Already in Hydra's grammar: nothing, a list, a mapping, quoted text, or its own escapes.
_DELIBERATE = re.compile(r"""(?i:null)?|\[.*\]|\{.*\}|'.*'|".*"|[^\\]*(\\[ =,(){}\[\]:][^\\]*)+""")
# A label, in quotes or bare, up to the brace that opens its scheme.
_LABEL = re.compile(
    r"""\s*(?P<comma>,?)\s*(?:'(?P<single>[^']+)'|"(?P<double>[^"]+)"|(?P<bare>[^{}:]+?))\s*:\s*(?=\{)"""
)
_SWEEP = re.compile(r"(choice|glob|range|sort|shuffle)\(.*\)")


def prepared(arguments: list[str]) -> list[str]:
    """Paths and labels are quoted. Options come first, since DDP appends overrides of its own."""
    sweeps = any(each in ("-m", "--multirun", "hydra.mode=MULTIRUN") for each in arguments)
    options, overrides = [], []
    for place, argument in enumerate(arguments):
        found = _OVERRIDE.fullmatch(argument)
        is_folder = arguments[place - 1 : place] in (
            ["--config-dir"],
            ["-cd"],
            ["--config-path"],
            ["-cp"],
        )
        if is_folder or not (found or argument.startswith("~")):
            options.append(argument)
        elif found and found[2] in _PATH_KEYS and not _DELIBERATE.fullmatch(found[3]):
            overrides.append(f"{found[1]}{found[2]}={_quoted(found[3], sweeps)}")
        elif found and found[2] in _LABEL_KEYS and not _DELIBERATE.fullmatch(found[3]):
            overrides.append(f"{found[1]}{found[2]}={_quoted(found[3], sweeps=False)}")
        elif found and found[2] == "schemes" and found[1] != "~":
            # These replace an experiment's, into which Hydra would merge them.
            overrides += ["~schemes", f"+schemes={_with_labels_encoded(found[3])}"]
        elif found and found[2] == "hold" and found[3].startswith("{"):
            overrides += ["~hold", f"+hold={found[3]}"]  # Hydra merges no mapping into a list
        else:
            overrides.append(argument)
    # An option whose value is optional would take the first override for it.
    return overrides + options if options[-1:] in (["--info"], ["-i"]) else options + overrides


def _quoted(text: str, sweeps: bool) -> str:
    if sweeps and _SWEEP.fullmatch(text):
        return text
    parts = text.split(",") if sweeps else [text]
    return ",".join(
        x if _DELIBERATE.fullmatch(x) else QuotedString(x, Quote.single).with_quotes()
        for x in parts
    )


def _with_labels_encoded(schemes: str) -> str:
    """Hydra's keys hold no brackets, quotes or accents, so each byte of a label becomes %XX."""
    result, rest, labels = "", schemes.removeprefix("{"), set()
    while schemes.startswith("{") and (found := _LABEL.match(rest)):
        label = re.sub(r"\\(.)", r"\1", found["single"] or found["double"] or found["bare"])
        if label in labels:
            raise InputError(f"Two schemes have the label {label!r}. Rename one.")
        labels.add(label)
        end = _end_of_braces(rest, found.end())
        encoded = "".join(f"%{byte:02X}" for byte in label.encode(errors="replace"))
        result += f"{found['comma']}{encoded}:{rest[found.end() : end]}"
        rest = rest[end:]
    return "{" + result + rest if result else schemes


def _end_of_braces(text: str, start: int) -> int:
    """Just behind the brace that closes the one at `start`. Those in quotes do not count."""
    depth = 0
    for found in re.compile(r"""'[^']*'|"[^"]*"|[{}]""").finditer(text, start):
        depth += {"{": 1, "}": -1}.get(found[0], 0)
        if depth == 0:
            return found.end()
    return len(text)


def typed_label(label: str) -> str:
    """As the user typed it, from the key that Hydra was given."""
    return unquote(label) if re.fullmatch("(%[0-9A-F]{2})+", label) else label
