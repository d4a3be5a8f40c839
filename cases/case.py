"""A power system with its series."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

from gateclosure.cases.case_data import TABLES, CaseData
from gateclosure.cases.profile import HOUR_MINUTES
from gateclosure.cases.resources import coerce_pairs
from gateclosure.cases.revisions import revision_model
from gateclosure.cases.summary import summary_html
from gateclosure.cases.validation import find_faults
from gateclosure.common.errors import CaseError, InputError
from gateclosure.common.limits import MAX_PERIODS, check_count, most_rows


def parse_date(date: dt.date | str) -> dt.date:
    """A date, from a date, a midnight or text such as "2020-01-31"."""
    if isinstance(date, dt.datetime):
        if date.time() != dt.time():
            raise InputError(f"days start at midnight, so {date} cannot be a start date")
        return date.date()
    if isinstance(date, dt.date):
        return date
    try:
        return dt.date.fromisoformat(date)
    except (TypeError, ValueError):
        raise InputError(f"{date!r} is not a date; write it as YYYY-MM-DD") from None


@dataclass(frozen=True, kw_only=True, repr=False)
class Case(CaseData):
    """A power system and its series. The fields that are not tables are the settings of case.toml.

    An impossible case is refused as it is built. A case is immutable: `dataclasses.replace` makes a
    changed, validated copy. Its tables are sorted by name, so row order never matters.

    Args:
        name: Default "case", or a folder's name.
        start: The day at whose midnight every series begins. Default "2020-01-01", or in a folder
            the series' first whole day.
        thermal_units: A list of `ThermalUnit`. Default none.
        renewables: A list of `Renewable`. Default none.
        storage: A list of `Storage`. Default none.
        loads: A list of at least one `Load`, so the default of none is refused.
        buses: A list of `Bus`. By default there is one, "system".
        lines: A list of `Line`. Default none.
        links: A list of `Link`. Default none.
        interfaces: A list of `Interface`. Default none.
        reserves: A list of `Reserve`. Default none.
        lost_load_usd_per_mwh: The $/MWh of unserved load; `inf` forbids it. Default 10,000.
        surplus_usd_per_mwh: The $/MWh of output that nothing can absorb; `inf` forbids it. Default
            1,000.
        overload_usd_per_mwh: The $/MWh of flow above a line's or an interface's limit, beyond the
            last of `overload_steps`. `inf` forbids any overload, even within the steps. Default
            5,000.
        overload_steps: Lower prices for the first MW above each limit, as steps of (up to this many
            MW, $/MWh) in which both rise. A step that costs `overload_usd_per_mwh` or more is left
            out, and `[]` gives that one price throughout. Default `[(5, 350), (20, 1175)]`, as in
            NYISO.
        default_design: The design that is used when none is asked for. Default "two-settlement".
            "day-ahead-only" would ignore actuals, so a case that has any gets "two-settlement" in
            its place.
        source: Where the data come from, and whether they are synthetic. Blank by default.
        revisions: How generated forecasts improve: "realistic" (the default), "fast", or a table of
            `delivery_share`, `error_by_lead` and `news_correlation`, as in
            docs/reference/market-rules.md. A workbook holds the table in one cell, as inline TOML.
        carbon_usd_per_t: The price of a tonne of carbon dioxide, in $. Times a thermal unit's
            `co2_t_per_mwh`, it is added to that unit's energy cost. Default 0.
        carbon_cap_t: The most tonnes over the whole case, which must then be cleared as one
            problem. No limit by default.
        period_weights: How many times each period counts in the cost and in the tonnes, as steps of
            (from this hour, weight) that begin at hour 0. Starts and stops count once. Such a case
            can be cleared, but not simulated. By default every period counts once.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", parse_date(self.start))
        coerce_pairs(self, "overload_steps")
        coerce_pairs(self, "period_weights")
        try:
            object.__setattr__(self, "revisions", revision_model(self.revisions))
        except InputError as error:
            raise InputError(f"case {self.name!r}, revisions: {error}") from None
        case = f"case {self.name!r}"
        for table, kind in TABLES.items():
            rows = getattr(self, table)
            if not isinstance(rows, Sequence) or not all(isinstance(row, kind) for row in rows):
                raise InputError(f"{table} must be a list of {kind.__name__} objects")
            check_count(case, len(rows), most_rows(table), table.replace("_", " "))
        for *_, profile in self.profiles():
            check_count(case, len(profile.mw), MAX_PERIODS, "periods")
        if faults := find_faults(self):
            raise CaseError(faults)
        for table in TABLES:
            rows = sorted(getattr(self, table), key=lambda row: row.name)
            object.__setattr__(self, table, tuple(rows))

    def __repr__(self) -> str:
        counts = (f"{len(getattr(self, table))} {table}" for table in TABLES)
        hours = self.minutes / HOUR_MINUTES
        return f"<Case {self.name!r}: {hours:g} h from {self.start}; {', '.join(counts)}>"

    def _repr_html_(self) -> str:
        return summary_html(self)
