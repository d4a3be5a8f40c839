"""Opens a user's text file, whatever saved it."""

import io
import re
import sys
import tomllib
from dataclasses import MISSING, fields
from itertools import accumulate
from pathlib import Path
from typing import Any

from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.common.limits import MAX_TOML_BYTES, MAX_TOML_DEPTH

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def escape_unprintable() -> None:
    """A terminal in a code page shows a letter that it lacks as an escape, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def check_file(path: Path, most_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    if path.stat().st_size > most_bytes:
        raise InputError(f"{path}: is larger than the limit of {most_bytes / 1e6:g} MB")


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        check_file(path, most_bytes)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def read_text(path: Path, most_bytes: int, code_page: str = "cp1252") -> str:
    return decode(read_bytes(path, most_bytes), path, code_page)


def decode(data: bytes, path: Path | str, code_page: str = "cp1252") -> str:
    """The text of a file that is in Unicode, or else in `code_page`."""
    import chardet  # Most commands read no file, and need not wait for this import.

    # A few accented names are too little to tell code pages apart, so only Unicode is detected.
    # More bytes keep a last accented letter from passing for half of a UTF-8 character.
    found = chardet.detect(
        data + data[:4], max_bytes=len(data) + 4, include_encodings=_UNICODE, no_match_encoding=None
    )
    try:
        text = data.decode(found["encoding"] or code_page)
    except UnicodeError:
        raise InputError(f"{path}: is not Unicode or {code_page} text; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


# Each may be left open, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|'
    r"'''.*?(?:'{3,5}|\Z)|"
    r'"(?:\\.|[^\\"\n])*"?|'
    r"'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, MAX_TOML_BYTES), str(path))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    # tomllib recurses into brackets, and takes quadratic time over a long dotted key.
    bare = _STRING_OR_COMMENT.sub("", text)
    brackets = accumulate(1 if sign in "[{" else -1 for sign in re.findall(r"[][{}]", bare))
    dots = (part.count(".") for part in re.split(r"[=,\n]", bare))
    if max(*dots, *brackets, 0) > MAX_TOML_DEPTH:
        raise InputError(f"{source}: is nested too deeply; the limit is {MAX_TOML_DEPTH} levels")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{source}: is not valid TOML ({error})") from None


def built(kind: Any, table: object) -> Any:
    """A dataclass from a TOML table. A setting that is unknown or missing is refused by name."""
    if not isinstance(table, dict):
        raise InputError(f"each {kind.__name__} must be a table, not {table!r}")
    settings = [field for field in fields(kind) if field.init]
    refuse_unknown(f"{kind.__name__} setting", table, [field.name for field in settings])
    for field in settings:
        if field.default is field.default_factory is MISSING and field.name not in table:
            raise InputError(f"{kind.__name__} needs {field.name!r}")
    return kind(**table)
