"""The errors and warnings that a user is meant to read."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.metadata import requires
from typing import Any


class GateclosureError(Exception):
    """A failure whose message names its cause."""


class InputError(GateclosureError, ValueError):
    """A case, design, policy or setting that cannot be used."""


class DataWarning(UserWarning):
    """Input that was usable only under an assumption, which the message states."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with a case. Readers map `table`, `index` and `field` to a file's cell."""

    table: str
    index: int
    name: str
    field: str
    message: str

    def __str__(self) -> str:
        return f"{self.table} {self.name!r}, {self.field}: {self.message}"


class CaseError(InputError):
    """Everything that is wrong with a case, listed at once."""

    def __init__(self, faults: Sequence[Fault]) -> None:
        super().__init__(tuple(faults))
        self.faults = tuple(faults)

    def __str__(self) -> str:
        return list_problems([str(fault) for fault in self.faults])


def list_problems(problems: Sequence[str], most: int = 50) -> str:
    if len(problems) == 1:
        return problems[0]
    return "\n  ".join([f"{len(problems)} problems:", *abridged(problems, most)])


def abridged(items: Sequence[str], most: int) -> list[str]:
    """The first `most` items, and then one that counts any others."""
    if len(items) <= most:
        return list(items)
    return [*items[:most], f"and {len(items) - most:,} more"]


def some_names(names: Sequence[str], most: int = 5) -> str:
    """As in "a, b and 3 more"."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def tell(heading: str, details: Iterable[str]) -> None:
    """One warning with the first few details, if there are any."""
    if shown := abridged(list(details), 6):
        warnings.warn(f"{heading}: {'; '.join(shown)}", DataWarning, stacklevel=3)


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """A message for a name that does not exist, with the nearest one that does."""
    names = sorted(valid)
    begun = [x for x in names if x.startswith(str(name))]
    nearest = begun if len(begun) == 1 else difflib.get_close_matches(str(name), names, n=1)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {nearest[0]!r}?"
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"unknown {kind} {name!r}; " + (f"choose from {shown}" if names else "there are none")


def refuse_unknown(kind: str, names: Iterable[object], valid: Iterable[str]) -> None:
    known = list(valid)
    for name in names:
        if name not in known:
            raise InputError(unknown_name(kind, name, known))


def install_hint(extra: str) -> str:
    """The command that installs an extra for this Python, from any folder.

    It names the extra's own requirements, because gateclosure is on no package index.
    """
    listed = (line.partition("; ") for line in requires("gateclosure") or ())
    needs = [f'"{need}"' for need, _, marker in listed if marker == f'extra == "{extra}"']
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"install it with: {python} -m pip install {' '.join(needs)}"


def import_extra(module: str, extra: str) -> Any:
    """Import a module that an extra brings, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        missing = f"this needs {module.partition('.')[0]} ({error})"
        raise GateclosureError(f"{missing}; {install_hint(extra)}") from None
