"""Settles a run's stored days under more rules."""

import copy
import datetime as dt
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from gateclosure.common.errors import DataWarning, InputError
from gateclosure.common.version import VERSION
from gateclosure.experiments.results.health import cause_columns
from gateclosure.experiments.results.settings import as_settings
from gateclosure.experiments.results.stored_arrays import Read
from gateclosure.experiments.results.stored_day import StoredDays
from gateclosure.experiments.results.stored_design import (
    own_rules,
    stored_design,
    stored_settlements,
)
from gateclosure.experiments.results.tables import dated, ledger_columns, ledger_table
from gateclosure.iso.design.design import Design, with_settlements
from gateclosure.settlement.day import settle_under

_IMBALANCE = "ledger_imbalance_usd"


def design_to_settle(
    manifest: Mapping[str, Any], settlements: Sequence[object] | None, **given: object
) -> Design:
    """The run's design, under any other settlement rules. `given` are its uplift and allocation."""
    own = own_rules(manifest)
    if (then := manifest.get("versions", {}).get("gateclosure")) not in (VERSION, "0.1.0"):
        message = f"the run was settled by gateclosure {then}, and new rules are by {VERSION}"
        warnings.warn(
            f"{message}; name the old rules too, to compare alike", DataWarning, stacklevel=3
        )
    for choice, rule in given.items():
        if choice in own and type(rule).__qualname__ != own[choice]:
            raise InputError(
                f"the run's {choice} rule is your own {own[choice]}, and results hold no code; "
                f"give it again, as {choice}={own[choice]}(...)"
            )
        if choice not in own and rule is not None:
            raise InputError(f"{choice} is only for a run whose {choice} rule was your own")
    design = stored_design(manifest, **given)
    lacking = [name for name in stored_settlements(manifest) if name not in design.settlement_rules]
    for name in settlements or ():
        if name in lacking:
            raise InputError(f"{name!r} is your own rule, and results hold no code; give the rule")
    return with_settlements(design, settlements)


def resettled(
    manifest: dict[str, Any], design: Design, days: Iterable[tuple[str, Read]]
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The manifest, `days` and `ledger` with the design's rules added, or put in their places."""
    stored, rules = StoredDays(design), design.settlement_rules
    rows, ledgers = [], []
    for text, read in days:
        date = dt.date.fromisoformat(text)
        entries, causes = settle_under(stored.read(date, read).view, rules)
        row, ledger = read("days"), read("ledger")
        added = ledger_columns(entries, list(rules)) | cause_columns(causes)
        added[_IMBALANCE] = max(added[_IMBALANCE], row[_IMBALANCE].max())
        rows.append(row.assign(**added))
        ledgers += [ledger[~ledger["settlement"].isin(rules)], dated(ledger_table(entries), date)]
    manifest = copy.deepcopy(manifest)
    listed = stored_settlements(manifest)
    listed |= zip(rules, as_settings(design.settlements), strict=True)
    manifest["settings"]["design"]["settlements"] = list(listed.values())
    tables = {"days": rows, "ledger": ledgers}
    return manifest, {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}
