"""One stage of a market design."""

from dataclasses import dataclass
from itertools import pairwise
from math import inf
from typing import Literal, get_args

import numpy as np

from gateclosure.cases.fields import (
    Finite,
    Limit,
    NonNegative,
    Positive,
    PositiveLimit,
    Problems,
    field_problems,
)
from gateclosure.cases.profile import HOUR_MINUTES, STEPS_MINUTES, Floats
from gateclosure.cases.resources import Pairs, coerce_pairs
from gateclosure.common.errors import unknown_name
from gateclosure.iso.design.choices import refuse

NoticeRule = Literal["no-start", "not-on", "no-change", "free", "firm-starts"]
Foresight = Literal["submitted", "persistence", "perfect"]
StorageRule = Literal["schedule", "value", "bids"]
# A misspelt choice gets a suggestion.
_CHOICES = {"foresight": Foresight, "during_notice": NoticeRule, "storage": StorageRule}

MAX_WINDOW_H = 168
MAX_SCENARIOS = 1000


def to_minutes(hours: float) -> int:
    return round(hours * HOUR_MINUTES)


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One market of the daily sequence: a design's `[[stages]]` table.

    Args:
        name: Unique in its design.
        gate_h: When it closes, in hours from midnight on the delivery day; down to -24. Default 0.
        delay_h: Hours from the gate to the first period. The first stage must begin at midnight.
            Default 0.
        horizon_h: The hours that bind. By default those until midnight.
        step_minutes: 5, 15, 30 or 60. None, or "case" in TOML, is the case's finest step. Default
            60.
        look_ahead_h: Further hours that are optimised but not settled. With the horizon, at most
            168. Default 0.
        real_time: Whether it has a gate at every step, in which only that step binds, on metered
            values. Default false.
        foresight: What the window assumes. "submitted" (the default) is the forecasts on file,
            "persistence" those moved by the error just metered, and "perfect" the actuals.
        reserves: Names of the products that it buys. An award stands through a stage that does not
            buy its product. By default all.
        may_commit: Whether it may add to the forward markets' commitments. Default true.
        may_decommit: Whether it may cancel them. Default true.
        max_notice_h: Units whose start-up notification time (their notice) is more hours than this
            keep their previous commitment. No limit by default.
        extra_notice_h: Hours that are added to every unit's notice. Default 0.
        during_notice: What the stage may not do with a unit before its notice has passed. Under
            "no-start" (the default) it may not add a start, though it may keep a running unit on.
            "firm-starts" also bars cancelling a start. Under "not-on" the unit may run only where
            the previous schedule has it on, and "no-change" also bars stops. "free" ignores notice.
        curtailment_usd_per_mwh: A penalty on curtailing, in $/MWh. It moves prices but is not
            counted as cost. Default 0.
        backstop_usd_per_mwh: Supply outside the fleet, as blocks of (up to MW, $/MWh), deliverable
            at any load. Default none.
        settled: False makes a stage that only commits, on the ISO's physical forecast. Default
            true.
        repeat_minutes: A gate this often, until the day ends. A market that repeats has a horizon
            of the same length, and is the last before real time. By default it closes once a day.
        looks_past_midnight: False ends every window with the delivery day. Default true.
        may_cancel_ahead: Whether a stage that repeats may also cancel what was awarded for its
            look-ahead and after. Default false.
        persistence_half_life_h: The hours in which a metered error is expected to halve. By default
            it does not fade.
        storage: What storage aims for at the window's end. "schedule" (the default) is its target,
            "value" credits what is left at its opportunity cost, and "bids" goes by its own bids.
        takes_offers: Whether plants may change their prices at its gates. A day's first stage
            always takes offers. Default false.
        scenarios: With more than 1, slow units are committed once for this many equally likely
            forecast errors, at the least expected cost. A unit is slow if no stage that reads the
            meters could start it in time. Default 1, which commits for the forecast alone.
    """

    name: str
    gate_h: Finite = 0.0
    delay_h: NonNegative = 0.0
    horizon_h: Positive | None = None
    step_minutes: int | None = HOUR_MINUTES
    look_ahead_h: NonNegative = 0.0
    real_time: bool = False
    foresight: Foresight = "submitted"
    reserves: tuple[str, ...] | None = None
    may_commit: bool = True
    may_decommit: bool = True
    max_notice_h: Limit = inf
    extra_notice_h: NonNegative = 0.0
    during_notice: NoticeRule = "no-start"
    curtailment_usd_per_mwh: NonNegative = 0.0
    backstop_usd_per_mwh: Pairs = ()
    settled: bool = True
    repeat_minutes: int | None = None
    looks_past_midnight: bool = True
    may_cancel_ahead: bool = False
    persistence_half_life_h: PositiveLimit = inf
    storage: StorageRule = "schedule"
    takes_offers: bool = False
    scenarios: int = 1

    def __post_init__(self) -> None:
        coerce_pairs(self, "backstop_usd_per_mwh")
        if isinstance(self.reserves, list):
            object.__setattr__(self, "reserves", tuple(self.reserves))
        refuse(f"stage {self.name!r}", self._field_problems())
        object.__setattr__(self, "scenarios", int(self.scenarios))
        refuse(f"stage {self.name!r}", self._timing_problems())

    @property
    def start_h(self) -> float:
        """When the first period begins, from midnight on the delivery day."""
        return self.gate_h + self.delay_h

    @property
    def repeats(self) -> bool:
        """Whether it is real time or has `repeat_minutes`."""
        return self.real_time or self.repeat_minutes is not None

    def backstop_usd_per_h(self, mw: Floats) -> Floats:
        end_mw, usd_per_mwh = np.array([(0.0, 0.0), *self.backstop_usd_per_mwh]).T
        end_usd_per_h = np.cumsum(np.diff(end_mw, prepend=0) * usd_per_mwh)
        return np.asarray(np.interp(mw, end_mw, end_usd_per_h))

    def _field_problems(self) -> Problems:
        yield from (x for x in field_problems(self) if x[0] not in _CHOICES)
        if self.repeat_minutes is not None and self.repeat_minutes not in range(5, 1441, 5):
            yield (
                "repeat_minutes",
                f"must be a multiple of 5 up to 1440, not {self.repeat_minutes!r}",
            )
        if isinstance(self.scenarios, bool) or self.scenarios not in range(1, MAX_SCENARIOS + 1):
            yield (
                "scenarios",
                f"must be a whole number from 1 to {MAX_SCENARIOS}, not {self.scenarios!r}",
            )
        if not isinstance(self.name, str) or not self.name.strip():
            yield "name", "must be text that is not blank"
        if self.step_minutes not in (*STEPS_MINUTES, None):
            yield "step_minutes", f"must be one of {STEPS_MINUTES}, not {self.step_minutes!r}"
        if not isinstance(self.reserves, tuple | None):
            yield "reserves", f"must be a list of names, not {self.reserves!r}"
        for name, options in _CHOICES.items():
            if getattr(self, name) not in get_args(options):
                yield name, unknown_name("choice", getattr(self, name), get_args(options))
        blocks = self.backstop_usd_per_mwh
        if not (
            isinstance(blocks, tuple)
            and np.isfinite(blocks).all()
            and all(a[0] < b[0] and a[1] <= b[1] for a, b in pairwise([(0.0, 0.0), *blocks]))
        ):
            yield "backstop_usd_per_mwh", "must be blocks of (up to MW, $/MWh) in which both rise"

    def _timing_problems(self) -> Problems:
        # A horizon alone may be longer, so that a case can be cleared whole.
        if self.look_ahead_h and (self.horizon_h or 24) + self.look_ahead_h > MAX_WINDOW_H:
            yield "look_ahead_h", f"with the horizon, must not exceed {MAX_WINDOW_H} h"
        if self.may_cancel_ahead and not (self.may_decommit and self.repeats):
            yield (
                "may_cancel_ahead",
                "needs may_decommit, and a stage that repeats to start units again",
            )
        if self.persistence_half_life_h < inf and self.foresight != "persistence":
            yield "persistence_half_life_h", 'has no meaning unless foresight is "persistence"'
        if self.scenarios > 1 and (self.real_time or self.foresight == "perfect"):
            yield "scenarios", "must be 1 in real time or with perfect foresight; hedge earlier"
        if self.scenarios > 1 and not (self.may_commit or self.may_decommit):
            yield "scenarios", "has no meaning in a stage that may neither commit nor decommit"
        if self.real_time:
            if self.repeat_minutes or not self.settled:
                yield (
                    "real_time",
                    "is settled at every step, so leave out settled and repeat_minutes",
                )
            if self.gate_h or self.delay_h or self.horizon_h is not None:
                yield "real_time", "gates come at every step, so leave out gate, delay and horizon"
            return
        if self.foresight == "persistence" and (self.settled or self.delay_h):
            yield (
                "foresight",
                "only a real-time stage has a meter reading to persist, or one that is not "
                "settled and has no delay",
            )
        if self.settled and self.repeats and to_minutes(self.horizon_h or 0) != self.repeat_minutes:
            yield "horizon_h", "must equal repeat_minutes, so that each period is settled once"
        if self.gate_h < -24:
            yield "gate_h", f"must be within 24 h before the delivery day, not {self.gate_h:g}"
        if not 0 <= self.start_h < 24:
            yield "delay_h", f"the first period begins at {self.start_h:g} h, outside the day"
