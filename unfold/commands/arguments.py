"""The command line as Hydra must get it, so that a path means what was typed."""

import re

from hydra.core.override_parser.types import Quote, QuotedString

_PATH_KEYS = ("out", "checkpoint", "start", "redraw", "channels.file", "csi.file", "problem.ports")
_OVERRIDE = re.compile(r"([+~]{0,2})([\w./@]+)=(.*)", re.DOTALL)
# Already in Hydra's grammar: nothing, a list, a mapping, quoted text, or its own escapes.
_DELIBERATE = re.compile(r"""(?i:null)?|\[.*\]|\{.*\}|'.*'|".*"|[^\\]*(\\[ =,(){}\[\]:][^\\]*)+""")
_SWEEP = re.compile(r"(choice|glob|range|sort|shuffle)\(.*\)")


def prepared(arguments: list[str]) -> list[str]:
    """Paths are quoted. Options come first, since DDP appends overrides for its processes."""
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
