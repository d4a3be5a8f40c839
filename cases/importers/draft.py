"""What the importers of other tools' cases share: an import is exact, or it is refused."""

import warnings
from collections import defaultdict
from math import inf
from typing import Any

import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.case_data import table_of
from gateclosure.cases.profile import Floats, Profile
from gateclosure.cases.resources import Load, Renewable
from gateclosure.common.errors import CaseError, DataWarning, InputError, some_names

# The other tools know of one market only, and treat its balance and its line limits as hard.
ONE_HARD_MARKET: dict[str, Any] = {"default_design": "day-ahead-only"}
ONE_HARD_MARKET |= {"lost_load_usd_per_mwh": inf, "surplus_usd_per_mwh": inf}


class Import:
    """A case on its way in from another tool, and the list of what had to change.

    An importer reports each change with `lose`, `bound` or `note`, and then calls `finish`.
    """

    def __init__(self, origin: str, step_minutes: int) -> None:
        self.origin, self.step_minutes = origin, step_minutes
        self.tables: dict[str, list[Any]] = defaultdict(list)
        self._losses: dict[str, list[str]] = defaultdict(list)
        self._bounded: dict[str, list[str]] = defaultdict(list)
        self._notes: dict[str, list[str]] = defaultdict(list)

    def lose(self, what: str, *names: object) -> None:
        """Report what the case cannot hold, which can change costs and prices by any amount."""
        self._losses[what] += map(str, names)

    def bound(self, what: str, *names: object) -> None:
        """Report an approximation whose error is within a bound, which the words must state."""
        self._bounded[what] += map(str, names)

    def bound_blocks(self, name: str, quadratic: float, range_mw: float, count: int) -> None:
        """Report a quadratic cost that is now `count` equal blocks over this range of output."""
        bound = f"within ${abs(quadratic) * range_mw / count:.3g}/MWh of marginal cost"
        self.bound(f"quadratic costs, now {count} blocks each", f"{name} ({bound})")

    def note(self, what: str, *names: object) -> None:
        """Report what is left out or recast with no effect on costs and prices."""
        self._notes[what] += map(str, names)

    def add(self, row: object) -> None:
        """Put an object in its table. None, which stands for what is left out, adds nothing."""
        if row is not None:
            self.tables[table_of(row)].append(row)

    def profile(self, mw: Floats) -> Profile:
        return Profile(mw, self.step_minutes)

    def add_demand(self, name: str, bus: str, mw: Floats) -> None:
        """A load cannot be negative, so that part becomes output that the ISO must take."""
        if not (mw <= 0).all() or not mw.any():
            self.add(Load(name=name, bus=bus, forecast_mw=self.profile(np.maximum(mw, 0))))
        if (mw < 0).any():
            injection = Renewable(
                name=f"{name} injection",
                bus=bus,
                technology="injection",
                capacity_mw=float(-mw.min()),
                forecast_mw=self.profile(np.maximum(-mw, 0)),
                must_take=True,
            )
            self.add(injection)

    def finish(self, *, approximate: bool, **fields: Any) -> Case:
        """The case, which is refused if anything was lost, unless the user accepts that.

        Every change is listed in one warning, and in `source`, where it stays with the case.
        """
        if not isinstance(approximate, bool | np.bool_):
            raise InputError(f"approximate must be true or false, not {approximate!r}")
        differences = self._losses | self._bounded
        source = f"Imported from {self.origin}."
        if differences:
            source = f"Costs and prices will differ from those of {self.origin}, "
            source += f"because this is not carried over as it was:{_lines(differences)}"
        if self._notes:
            source += "\n" if differences else " "
            source += f"Changed, with no effect on costs and prices:{_lines(self._notes)}"
        fields |= {table: rows for table, rows in self.tables.items() if rows}
        try:
            case = Case(source=source, overload_usd_per_mwh=inf, **ONE_HARD_MARKET, **fields)
        except CaseError as error:
            raise InputError(f"{self.origin} does not make a valid case: {error}") from None
        if self._losses and not approximate:
            raise InputError(
                f"{self.origin} cannot be imported exactly, so its costs and prices could differ "
                f"from its own tool's. This would be dropped or changed:{_lines(self._losses)}\n"
                "To accept that, pass approximate=True to load_case or to the importer, or convert "
                "a file once with: gateclosure export FILE FOLDER --approximate"
            )
        if differences or self._notes:
            warnings.warn(source, DataWarning, stacklevel=3)
        return case


def _lines(names_by_change: dict[str, list[str]]) -> str:
    listed = {what: some_names([*dict.fromkeys(names)]) for what, names in names_by_change.items()}
    return "".join(f"\n  {what}{names and ': '}{names}" for what, names in listed.items())


def check_blocks(blocks: object) -> None:
    if type(blocks) is not int or not 1 <= blocks <= 1000:
        raise InputError(f"blocks must be a whole number from 1 to 1,000, not {blocks!r}")
