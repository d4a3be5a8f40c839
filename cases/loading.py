"""Finds out what kind of case a name or path is, and reads it."""

import datetime as dt
from collections.abc import Callable
from functools import partial
from pathlib import Path

from gateclosure.cases.builtin.herrero import herrero_case
from gateclosure.cases.builtin.high_wind import high_wind_case
from gateclosure.cases.builtin.seven_zone import seven_zone_case
from gateclosure.cases.case import Case
from gateclosure.cases.importers.matpower.reader import case_from_matpower
from gateclosure.cases.importers.pglib import read_pglib
from gateclosure.cases.importers.pypsa.reader import case_from_pypsa
from gateclosure.cases.importers.rts_gmlc.reader import is_rts_gmlc, read_rts_gmlc
from gateclosure.cases.native.layout import SETTINGS_FILE
from gateclosure.cases.native.reading import read_case_folder, read_workbook
from gateclosure.cases.tables.sources import WORKBOOK_SUFFIXES
from gateclosure.common.errors import InputError, unknown_name

# The cases whose series are made to fit the dates asked for, and the fewest days that each holds.
# Generated revisions take their spread from a case's own errors, which needs about a month.
_MADE_TO_FIT: dict[str, tuple[Callable[[dt.date | str, int], Case], int]] = {
    "seven-zone": (seven_zone_case, 14),
    "high-wind": (high_wind_case, 30),
}
_ISLAND = Path(__file__).parent / "builtin" / "island"
BUILT_IN = ("island", "herrero", *_MADE_TO_FIT)


def _is_built_in(case: object) -> bool:
    """A case folder of the user's comes first, such as an edited export of the built-in case."""
    return isinstance(case, str) and case in BUILT_IN and not Path(case, SETTINGS_FILE).is_file()


def is_made_to_fit(case: object) -> bool:
    """Whether what `load_case` returns depends on the dates asked for."""
    return _is_built_in(case) and case in _MADE_TO_FIT


def load_case(
    case: Case | str | Path,
    *,
    start: dt.date | str | None = None,
    days: int = 1,
    approximate: bool = False,
) -> Case:
    """Reads and validates a case, given by its built-in name or its path.

    Args:
        case: "island", "herrero", "seven-zone" or "high-wind"; or the path of a case folder, a
            workbook, an RTS-GMLC folder, or a file of pglib-uc (.json), MATPOWER (.m) or PyPSA
            (.nc). A `Case` is returned as it is. A case folder in the working directory comes
            before the built-in case of its name.
        start: The first day of "seven-zone" and "high-wind", whose series are made to fit. Other
            cases ignore it. Default "2020-01-01".
        days: How many days of a run those two must cover. Default 1.
        approximate: Whether to accept a MATPOWER or PyPSA file whose costs and prices could differ
            from those of its own tool. Default false, which refuses it and lists the causes.
    """
    if isinstance(case, Case):
        return case
    if not isinstance(case, str | Path):
        raise InputError(f"a case is a Case, a built-in name or a path, not {case!r}")
    if is_made_to_fit(case):
        make, least_days = _MADE_TO_FIT[str(case)]
        # Two more days leave room for a 72-hour window.
        return make("2020-01-01" if start is None else start, max(days + 2, least_days))
    if _is_built_in(case):
        return herrero_case() if case == "herrero" else read_case_folder(_ISLAND)
    path = Path(case)
    if (path / "network.csv").is_file() and not (path / SETTINGS_FILE).exists():
        return case_from_pypsa(path)
    if path.is_dir():
        return read_rts_gmlc(path) if is_rts_gmlc(path) else read_case_folder(path)
    if not path.exists():
        raise InputError(
            f"no file or folder {str(case)!r}, and {unknown_name('case', str(case), BUILT_IN)}"
        )
    readers: dict[str, Callable[[Path], Case]] = {
        ".json": read_pglib,
        ".m": partial(case_from_matpower, approximate=approximate),
        ".nc": partial(case_from_pypsa, approximate=approximate),
        **dict.fromkeys(WORKBOOK_SUFFIXES, read_workbook),
    }
    if (read := readers.get(path.suffix.lower())) is None:
        raise InputError(
            f"{path} is neither a folder nor an Excel .xlsx, pglib-uc .json, MATPOWER .m or "
            "PyPSA .nc file"
        )
    return read(path)
