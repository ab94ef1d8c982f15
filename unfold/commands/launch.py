"""Runs a command under Hydra, and turns mistakes in its settings into one line."""

import errno
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from unfold.commands.arguments import prepared
from unfold.commands.streams import surviving_closed_pipes
from unfold.errors import InputError, suggest
from unfold.files import shipped_folder

Settings = dict[str, Any]

_NO_MEMORY = re.compile("allocate memory|out of memory|bad_alloc|start new thread", re.IGNORECASE)
_OF_USERS_KEYS = ("problem", "schemes")  # groups whose keys have no fixed list
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def launch(name: str, command: Callable[[Settings], None]) -> None:
    """Compose conf/`name`.yaml with the command line, and call `command` with plain values."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors arrive here
    started = datetime.now()  # travels with `run`, so that all jobs of a launcher share a folder
    failures: list[Exception] = []  # raised outside Hydra, which would print a line of its own

    @hydra.main(str(shipped_folder("conf")), name, version_base="1.3")
    def run(config: DictConfig) -> None:
        _allow_imports_beside_configs()
        _warn_in_single_lines()
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        _complete(settings, default_settings(name))
        settings["out"] = str(_out_folder(settings["out"], name, started))
        try:
            command(settings)
        except (InputError, OSError) as error:
            if is_multirun():  # Hydra then adds a line that names the job
                raise
            failures.append(error)

    def report_in_thread(failure: Any) -> None:
        """TensorBoard's writer also hands a full disk to the main thread, which reports it."""
        if getattr(failure.exc_value, "errno", None) not in _NO_SPACE:
            usual_hook(failure)

    typed, usual_warnings, usual_hook = sys.argv, warnings.formatwarning, threading.excepthook
    try:
        threading.excepthook = report_in_thread
        sys.argv = [typed[0], *prepared(typed[1:])]
        with surviving_closed_pipes():
            run()
        if failures:
            raise failures[0]
    except (InputError, HydraException, OmegaConfBaseException, YAMLError) as error:
        sys.exit(f"error: {_one_line(error, name)}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _NO_MEMORY.search(str(error)):
            raise
        sys.exit("error: Out of memory. Use fewer channels, paths or antennas, or ask for more.")
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        sys.exit(f"error: {error.strerror}. Free some space, or write elsewhere.")
    finally:
        sys.argv, warnings.formatwarning, threading.excepthook = typed, usual_warnings, usual_hook


def _warn_in_single_lines() -> None:
    """Each once, though every solver and every point of a sweep may give it."""
    seen = set()

    def line(message: Any, *_: Any, **__: Any) -> str:
        text = " ".join(str(message).split())
        is_new = text not in seen
        seen.add(text)
        return f"warning: {text}\n" * is_new

    warnings.formatwarning = line


def was_typed(key: str) -> bool:
    """Whether the command line sets this key."""
    return any(each.lstrip("+").startswith(f"{key}=") for each in HydraConfig.get().overrides.task)


def settings_text(settings: Settings) -> str:
    """As YAML, to record beside the results what produced them."""
    return OmegaConf.to_yaml(OmegaConf.create(settings))


def _allow_imports_beside_configs() -> None:
    """A user's problem class may lie in the --config-dir or in the working directory."""
    sources = HydraConfig.get().runtime.config_sources
    folders = [s.path for s in sources if s.provider == "command-line"] + [str(Path.cwd())]
    sys.path += [folder for folder in folders if folder not in sys.path]


def is_multirun() -> bool:
    """Whether this is one job of a command with -m."""
    return HydraConfig.get().mode == RunMode.MULTIRUN


def _out_folder(given: Any, name: str, started: datetime) -> Path:
    if isinstance(given, list | dict) or given == "":
        raise InputError(f"out must be a folder's path, not {given!r}.")
    if given is None:
        parent = "runs" if name == "train" else "results"
        given = Path(parent, f"{started:%Y-%m-%d_%H-%M-%S}")
    folder = Path(str(given)).expanduser()
    return folder / str(HydraConfig.get().job.num) if is_multirun() else folder


def default_settings(name: str) -> Settings:
    """Of this command, but for the problem's own."""
    return deepcopy(_read_defaults(name))


@cache  # each point of a sweep asks several times
def _read_defaults(name: str) -> Settings:
    files = (OmegaConf.load(shipped_folder("conf") / f"{each}.yaml") for each in ("study", name))
    defaults: Any = OmegaConf.to_container(OmegaConf.merge(*files))
    return {key: value for key, value in defaults.items() if key != "defaults"}


def dotted_keys(settings: Settings, prefix: str = "") -> Iterator[str]:
    """Every key as the command line writes it."""
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def _complete(settings: Settings, defaults: Settings) -> None:
    """Refuse a key that +key=value has added, and add those that a saved config is too old for."""
    known, removed = list(dotted_keys(defaults)), HydraConfig.get().overrides.task

    def visit(given: Settings, usual: Settings, prefix: str) -> None:
        for key in given.keys() - usual.keys():
            raise InputError(unknown_key(next(dotted_keys({key: given[key] or 0}, prefix)), known))
        for key, value in usual.items():
            if key not in given and any(x.split("=")[0] == f"~{prefix}{key}" for x in removed):
                raise InputError(f"The setting {prefix}{key} is missing. Give it a value.")
            given.setdefault(key, value)
            if isinstance(value, dict) and prefix + key not in _OF_USERS_KEYS:
                if not isinstance(given[key], dict):
                    raise InputError(
                        f"{prefix}{key} is a group. Set {prefix}{key}.{next(iter(value))}."
                    )
                visit(given[key], value, f"{prefix}{key}.")

    visit(settings, defaults, "")


def unknown_key(key: str, known: list[str]) -> str:
    """The message for a mistyped key."""
    same_ending = [each for each in known if each.endswith(f".{key}")]
    if same_ending:
        return f"Unknown key {key!r}. Did you mean {same_ending[0]!r}?"
    return f"Unknown key {key!r}. {suggest(key, known, otherwise='See --help for the keys.')}"


def _one_line(error: Exception, name: str) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"Unknown {group} {choice!r}. {suggest(choice, list(error.options))}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Write key=value, and quote lists: 'key=[a,b]'."
    if unknown := re.match(r"Could not override '([^']+)'", text):
        files = sorted((shipped_folder("conf") / "problem").glob("*.yaml"))
        problem_keys = {f"problem.{key!s}" for file in files for key in OmegaConf.load(file)}
        known = [
            *dotted_keys(default_settings(name)),
            "problem",
            "experiment",
            *sorted(problem_keys),
        ]
        hint = ""
        if unknown[1].startswith("problem."):
            hint = " For a field of your own class that its config lacks, write + before the key."
        if unknown[1] in known:
            return f"This problem has no {unknown[1]}. See --help with the same problem=.{hint}"
        return unknown_key(unknown[1], known) + hint
    if text.startswith("Ambiguous value"):
        return f"{str(error).splitlines()[0]}. Write a list as 'key=[a,b]', or add -m to sweep."
    return text.split(" full_key:")[0]
