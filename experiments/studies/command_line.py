"""The one argument parser of the study scripts. A script's signature is its command line."""

import argparse
import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import gateclosure as gc
from gateclosure.agents.results.summary import AuditWarning
from gateclosure.common.files import escape_unprintable

_TYPES: dict[str, type] = {"out": Path}
_TYPES |= dict.fromkeys(("gap", "time_limit", "shares", "co2_usd_per_ton"), float)
_TYPES |= dict.fromkeys(("days", "workers", "seeds", "gates_h", "year", "months"), int)


def parse(study: Callable[..., None], words: Sequence[str] | None = None) -> dict[str, Any]:
    """Keyword-only parameters are options, and one whose default is a tuple takes a list."""
    parser = argparse.ArgumentParser(description=study.__globals__["__doc__"])
    for name, parameter in inspect.signature(study).parameters.items():
        how: dict[str, Any] = {"type": _TYPES.get(name, str)}
        option = parameter.kind is parameter.KEYWORD_ONLY
        if (default := parameter.default) is not parameter.empty:
            count = "+" if isinstance(default, tuple) else None if option else "?"
            how |= {"default": default, "nargs": count, "help": "default: %(default)s"}
        elif option:
            how["required"] = True
        parser.add_argument("--" + name.replace("_", "-") if option else name, **how)
    return vars(parser.parse_args(words))


def run(study: Callable[..., None]) -> None:
    """Run a script. As a command does, it exits with 2 for bad input and 1 for any other fault."""
    escape_unprintable()
    warned: list[type[Warning]] = []

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        warned.append(category)
        note(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.simplefilter("always", AuditWarning)
            study(**parse(study))
    except gc.GateclosureError as error:
        note(f"error: {error}")
        sys.exit(2 if isinstance(error, gc.InputError) else 1)
    if AuditWarning in warned:
        sys.exit(1)


def sweep(*args: Any, workers: int = 1, **settings: Any) -> gc.Sweep:
    """Run `gc.sweep` and show its progress. A failed run is an error, as tables would omit it."""
    runs = gc.sweep(*args, workers=workers, progress=note, **settings)
    if runs.failed:
        raise gc.GateclosureError(f"a run failed: {runs.summary['error'].max()}")
    return runs


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
