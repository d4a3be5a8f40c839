"""A case from DataFrames, laid out as the files of a case folder are."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gateclosure.cases.case import Case
from gateclosure.cases.native.assembly import case_from_sheets, roles_of
from gateclosure.cases.native.layout import heading_of
from gateclosure.cases.native.settings import keyword_settings
from gateclosure.cases.sheets.frame import frame_sheet
from gateclosure.cases.sheets.sheet import Sheet
from gateclosure.common.errors import InputError


def case_from_frames(tables: Mapping[str, pd.DataFrame], **settings: Any) -> Case:
    """A case from DataFrames that are laid out as a case folder's files. Errors count rows from 0.

    Args:
        tables: By file name without ".csv". A table's names, or a series' times, may be its index.
        **settings: Those of case.toml, with their defaults.
    """
    if not isinstance(tables, Mapping):
        raise InputError("give the tables as a dict, as in {'loads': frame}")
    problems: list[str] = []
    parsed = keyword_settings(settings, problems)
    frames = {str(name): frame for name, frame in tables.items()}

    def read(name: str, role: str) -> Sheet:
        return frame_sheet(frames[name], f"table {name}", *heading_of(role))

    return case_from_sheets(parsed, roles_of(frames, "table", problems), read, problems)
