"""Reads a results folder's files, and refuses those that are damaged or of a newer format."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from gateclosure.common.errors import InputError
from gateclosure.common.files import read_text
from gateclosure.common.limits import MAX_CASE_FILE_BYTES

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class NewerFormatError(InputError):
    """A folder that a later gateclosure wrote."""


@contextmanager
def refusing_damage(message: str) -> Iterator[None]:
    """While stored work is being read, a part that is missing or misshapen is bad input."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{message} ({error!r})") from error


def read_stored(path: Path) -> dict[str, Any]:
    """A JSON file of a results folder, if it is in a format that this version knows."""
    if not path.is_file():
        raise InputError(f"{path.parent} is not a results folder: it has no {path.name}")
    text = read_text(path, MAX_CASE_FILE_BYTES)
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path.parent} is in results format {version}, and this gateclosure reads up to "
            f"{FORMAT_VERSION}; upgrade gateclosure"
        )
    if version != FORMAT_VERSION:
        raise InputError(f"{path} is not a gateclosure {path.stem}")
    return dict(stored)


def read_table(path: Path) -> pd.DataFrame:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            # A day's table is small, and threads cost more than they save.
            stored = file.read(use_threads=False)
        # Checksums do not cover the columns' names, but those are stored twice.
        listed = [(x["name"], x["field_name"]) for x in stored.schema.pandas_metadata["columns"]]
        if listed != [(name, name) for name in stored.column_names]:
            raise ValueError("its two lists of columns differ")
        table: pd.DataFrame = stored.to_pandas(use_threads=False)
    except (OSError, ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None
    return table


def is_whole(path: Path) -> bool:
    try:
        read_table(path)
    except InputError:
        return False
    return True


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    manifest = read_stored(path)
    kinds = {"settings": dict, "dates": list, "complete": bool, "inputs_hash": str}
    if not (
        all(isinstance(manifest.get(key), kind) for key, kind in kinds.items())
        and all(re.fullmatch(r"\d{4}-\d\d-\d\d", str(date)) for date in manifest["dates"])
        and _names_its_market(manifest["settings"])
    ):
        raise InputError(f"{path} is not a gateclosure manifest")
    return manifest


def _names_its_market(settings: dict[str, Any]) -> bool:
    match settings:
        case {"case": str(), "days": int(), "design": {"name": str(), "stages": [*stages]}}:
            return all(isinstance(stage, dict) and "name" in stage for stage in stages)
    return False
