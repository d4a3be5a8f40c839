"""The versions of gateclosure and of the libraries that can change its results."""

from collections.abc import Mapping
from importlib.metadata import version

# It is written here because an editable install's metadata goes stale.
VERSION = "0.3.0"
_LIBRARIES = ("clarabel", "cvxpy", "highspy", "mesa", "numpy", "pandas", "piqp", "scipy")
# Even a patch release of these may choose another of two equally cheap schedules.
_EXACT_VERSIONS = ("gateclosure", "highspy")


def library_versions() -> dict[str, str]:
    return {"gateclosure": VERSION, **{name: version(name) for name in _LIBRARIES}}


def other_versions(then: Mapping[str, str]) -> str:
    """Names the versions in `then` that may give other results than the installed ones."""
    differing = []
    for name, now in library_versions().items():
        old, parts = str(then.get(name, now)), None if name in _EXACT_VERSIONS else 2
        if old.split(".")[:parts] != now.split(".")[:parts]:
            differing.append(f"{name} {old} (now {now})")
    return ", ".join(differing)
