"""Finds everything that makes a case impossible, before anything is solved."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from gateclosure.cases.case_data import TABLES, CaseData
from gateclosure.cases.grid import Interface, Line, Link, Reserve
from gateclosure.cases.resources import Load, Renewable, Storage, ThermalUnit
from gateclosure.cases.validation import (
    ISO_ACCOUNTS,
    Findings,
    load_findings,
    numbers,
    renewable_findings,
    storage_findings,
    thermal_findings,
)
from gateclosure.cases.validation_grid import branch_findings, interface_findings, reserve_findings
from gateclosure.cases.validation_series import series_faults
from gateclosure.common.errors import Fault, unknown_name

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def _label_findings(row: object) -> Findings:
    for field in ("name", "technology", "zone", "owner"):
        text = getattr(row, field, "-")
        if not isinstance(text, str) or not (text.strip() or field in ("zone", "owner")):
            yield field, f"must be text that is not blank, not {text!r}"
        elif text != text.strip() or _CONTROL.search(text):
            # 'A' and 'A ' would look alike in every table of results.
            yield field, f"must have no space at either end and no control character: {text!r}"
        elif not unicodedata.is_normalized("NFC", text):
            yield field, f"must be in Unicode's composed form (NFC), not {text!a}"


def _row_findings(row: Any, case: CaseData, buses: set[str]) -> Findings:
    yield from _label_findings(row)
    for field in ("bus", "from_bus", "to_bus"):
        if hasattr(row, field):
            for bus in row.bus_shares if isinstance(row, Load) else [getattr(row, field)]:
                if not isinstance(bus, str) or bus not in buses:
                    yield field, unknown_name("bus", bus, buses)
    if isinstance(row, Renewable | Load) and row.forecast_mw is None:
        yield "forecast_mw", "is missing"
    match row:
        case ThermalUnit():
            yield from thermal_findings(row)
        case Storage():
            yield from storage_findings(row)
        case Renewable():
            yield from renewable_findings(row)
        case Load():
            yield from load_findings(row)
        case Line() | Link():
            yield from branch_findings(row)
        case Interface():
            yield from interface_findings(row, case)
        case Reserve():
            yield from reserve_findings(row, case)


def _name_faults(case: CaseData) -> Iterator[Fault]:
    participants = ("thermal_units", "renewables", "storage", "loads")
    for tables in (participants, ("buses",), ("lines", "links", "interfaces"), ("reserves",)):
        taken = dict.fromkeys(ISO_ACCOUNTS if tables == participants else (), "the ledger")
        for table in tables:
            for index, row in enumerate(getattr(case, table)):
                if (name := str(row.name)) in taken:
                    yield Fault(table, index, name, "name", f"is already used in {taken[name]}")
                taken[name] = table


def _spelling_faults(case: CaseData) -> Iterator[Fault]:
    """Reserves and designs pick units by these labels, and would pass over a second spelling."""
    for field in ("technology", "zone", "owner"):
        spellings: dict[str, str] = {}
        for table in TABLES:
            for index, row in enumerate(getattr(case, table)):
                label = str(getattr(row, field, ""))
                if (first := spellings.setdefault(label.casefold(), label)) != label:
                    message = f"{label!r} is spelt {first!r} elsewhere"
                    yield Fault(table, index, str(row.name), field, message)


def find_faults(case: CaseData) -> list[Fault]:
    penalties = ("lost_load_usd_per_mwh", "surplus_usd_per_mwh", "overload_usd_per_mwh")
    faults = [
        Fault("case", 0, case.name, *found) for found in numbers(case, "above zero", *penalties)
    ]
    for field in ("name", "default_design", "source"):
        if not isinstance(text := getattr(case, field), str):
            faults.append(Fault("case", 0, str(case.name), field, f"must be text, not {text!r}"))
    if not case.loads:
        faults.append(Fault("case", 0, case.name, "loads", "a case needs at least one load"))
    buses = {str(bus.name) for bus in case.buses}
    for table in TABLES:
        for index, row in enumerate(getattr(case, table)):
            findings = _row_findings(row, case, buses)
            faults += [Fault(table, index, str(row.name), *found) for found in findings]
    return [*faults, *_name_faults(case), *_spelling_faults(case), *series_faults(case)]
