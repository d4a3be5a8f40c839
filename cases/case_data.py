"""What a case holds. `Case` adds the checks, which read a case through this."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from math import inf
from typing import Any, get_args

from gateclosure.cases.fields import Limit, NonNegative, PositiveLimit, Text
from gateclosure.cases.grid import Bus, Interface, Line, Link, Reserve
from gateclosure.cases.profile import Profile
from gateclosure.cases.resources import (
    SYSTEM_BUS,
    Load,
    Pairs,
    Renewable,
    Storage,
    ThermalUnit,
    series_fields,
)
from gateclosure.cases.revisions import REALISTIC


@dataclass(frozen=True, kw_only=True, repr=False)
class CaseData:
    """A case's fields before they are checked. `Case` explains each of them."""

    name: Text = "case"
    start: dt.date = dt.date(2020, 1, 1)
    thermal_units: Sequence[ThermalUnit] = ()
    renewables: Sequence[Renewable] = ()
    storage: Sequence[Storage] = ()
    loads: Sequence[Load] = ()
    buses: Sequence[Bus] = (Bus(name=SYSTEM_BUS),)
    lines: Sequence[Line] = ()
    links: Sequence[Link] = ()
    interfaces: Sequence[Interface] = ()
    reserves: Sequence[Reserve] = ()
    lost_load_usd_per_mwh: PositiveLimit = 10_000.0
    surplus_usd_per_mwh: PositiveLimit = 1_000.0
    overload_usd_per_mwh: PositiveLimit = 5_000.0
    # The first two steps of NYISO's Transmission Shortage Cost.
    overload_steps: Pairs = ((5.0, 350.0), (20.0, 1_175.0))
    default_design: Text = "two-settlement"
    source: Text = ""
    revisions: object = REALISTIC
    carbon_usd_per_t: NonNegative = 0.0
    carbon_cap_t: Limit = inf
    period_weights: Pairs = ()

    def profiles(self) -> Iterator[tuple[str, int, str, Profile]]:
        """Every series, with its table, row and field."""
        for table in dict.fromkeys(("loads", *TABLES)):
            for index, row in enumerate(getattr(self, table)):
                for field in series_fields(TABLES[table]):
                    if isinstance(profile := getattr(row, field), Profile):
                        yield table, index, field, profile

    @property
    def minutes(self) -> int:
        """The length of every series, in minutes."""
        return self.loads[0].forecast_mw.minutes

    @property
    def step_minutes(self) -> int:
        """The finest step of any series, in minutes."""
        return min(profile.step_minutes for *_, profile in self.profiles())

    def time_at(self, minute: int) -> dt.datetime:
        """The date and time that is `minute` minutes after midnight on the first day."""
        return dt.datetime.combine(self.start, dt.time()) + dt.timedelta(minutes=minute)


# By the name of each of a case's tables, the class of its rows.
TABLES: dict[str, Any] = {
    x.name: row for x in fields(CaseData) for row in get_args(x.type) if is_dataclass(row)
}


def table_of(row: object) -> str:
    """The name of the table that an object belongs in."""
    return next(table for table, kind in TABLES.items() if isinstance(row, kind))
