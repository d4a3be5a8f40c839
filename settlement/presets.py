"""The built-in market designs, and designs read from TOML."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from gateclosure.cases.case import Case
from gateclosure.cases.grid import Reserve
from gateclosure.common.errors import InputError, unknown_name
from gateclosure.common.files import built, read_toml
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.market.system import has_actuals
from gateclosure.iso.pricing.rules import Pricing
from gateclosure.settlement.design import Design

_DAY_AHEAD = Stage(name="day-ahead", gate_h=-12, delay_h=12, look_ahead_h=12)
_GATES_H = (-2, 4, 10, 16)
_REAL_TIME = Stage(
    name="real-time",
    real_time=True,
    step_minutes=None,
    look_ahead_h=1,
    foresight="persistence",
    max_notice_h=1,
    may_decommit=False,
)


def _intraday_markets(like: Stage, gates_h: Sequence[float]) -> list[Stage]:
    return [replace(like, name=f"intraday-{n}", gate_h=h) for n, h in enumerate(gates_h, start=1)]


def _us_stages(
    day_ahead: Stage, look_ahead_minutes: int, real_time: Stage, gates_h: Sequence[float] = _GATES_H
) -> list[Stage]:
    """A US ISO's day, in which reliability runs and a look-ahead commit between the markets."""
    later: dict[str, Any] = {"during_notice": "firm-starts", "storage": "value"}
    adds_only: dict[str, Any] = {"settled": False, "may_decommit": False, "storage": "value"}
    metered: dict[str, Any] = {**later, "foresight": "persistence", "persistence_half_life_h": 3.0}
    intraday = Stage(name="intraday", delay_h=2, look_ahead_h=12, **later)
    look_ahead = Stage(name="look-ahead", settled=False, repeat_minutes=60, horizon_h=3, **metered)
    return [
        day_ahead,
        replace(day_ahead, name="reliability", **adds_only),
        *_intraday_markets(intraday, gates_h),
        replace(intraday, name="intraday-reliability", gate_h=-2, repeat_minutes=360, **adds_only),
        replace(look_ahead, step_minutes=look_ahead_minutes),
        replace(real_time, **metered),
    ]


# docs/reference/us-iso.md gives the source of each number from here to `_US_ISO`.
_FAST_START_H = 0.5
_CONTINGENCY: dict[str, Any] = {
    "load_share": 0.03,
    "largest_unit_share": 0.5,
    "response_minutes": 10,
    "shortage_usd_per_mwh": 850,
    "includes_storage": True,
}
# Each third of a requirement is worth $1,000/MWh times the chance that a normal error reaches it.
_UNCERTAIN: dict[str, Any] = {
    "shortage_steps": [(1 / 3, 50), (2 / 3, 165)],
    "shortage_usd_per_mwh": 370,
    "includes_storage": True,
}
# For the forecast error that arises before any unit could start, and then for the rest of it.
_RAMP = Reserve(name="ramp", response_minutes=10, error_multiple=0.53, **_UNCERTAIN)
_UNCERTAINTY = Reserve(
    name="uncertainty",
    service="non-spinning",
    response_minutes=30,
    error_multiple=1.96 - 0.53,
    real_time_error_multiple=0.80 - 0.53,
    **_UNCERTAIN,
)

_US_ISO = Design(
    name="us-iso",
    stages=_us_stages(
        replace(_DAY_AHEAD, gate_h=-13.5, delay_h=13.5),
        15,
        replace(_REAL_TIME, step_minutes=5, max_notice_h=_FAST_START_H),
    ),
    reserves=[
        Reserve(name="spinning", service="spinning", **_CONTINGENCY),
        Reserve(name="non-spinning", service="non-spinning", **_CONTINGENCY),
        _RAMP,
        _UNCERTAINTY,
    ],
    max_notice_h_by_technology={"gas-ct": _FAST_START_H, "oil-ct": 1 / 6},
    revisions="realistic",
    smooth_series=True,
    pricing=Pricing(
        "integer-relaxation",
        max_notice_h=_FAST_START_H,
        lmp_if_none_qualify=True,
        held_units=True,
        start_cost="min-run",
        offline_max_notice_h=1 / 6,
        offline_at_once=True,
    ),
)

_MULTI_SETTLEMENT = Design(
    name="multi-settlement",
    stages=_us_stages(_DAY_AHEAD, 60, _REAL_TIME),
    # These are larger and dearer than us-iso's, as no contingency reserve is behind them.
    default_reserves=[
        replace(
            _RAMP,
            error_multiple=1.23,
            shortage_steps=[(1 / 3, 50), (2 / 3, 370)],
            shortage_usd_per_mwh=1540,
        ),
        replace(_UNCERTAINTY, error_multiple=3 - 1.23, real_time_error_multiple=0.42),
    ],
    smooth_series=True,
)
_TWO_SETTLEMENT = replace(
    _MULTI_SETTLEMENT,
    name="two-settlement",
    stages=_us_stages(_DAY_AHEAD, 60, _REAL_TIME, gates_h=()),
)

# Herrero's Annex C, which the other papers' presets share where they state no rule of their own.
_ANNEX_C: dict[str, Any] = {"uplift": "herrero", "allocation": "deviation"}


def herrero_stage(hour: int) -> Stage:
    """The intraday stage held in `hour` (1 to 24), which clears it and the rest of the day."""
    return Stage(name=f"hour-{hour}", gate_h=hour - 1, extra_notice_h=1, during_notice="not-on")


# Herrero, Rodilla and Batlle (2016), section 4.1. The paper has no real-time market; ours keeps
# the previous schedule unless a producer has failed to correct its forecast.
_HERRERO = Design(
    name="herrero",
    gap=1e-7,
    stages=[
        replace(_DAY_AHEAD, look_ahead_h=0),
        herrero_stage(4),
        herrero_stage(7),
        replace(_REAL_TIME, step_minutes=60, look_ahead_h=2, foresight="submitted"),
    ],
    **_ANNEX_C,
)

# Hohl et al., supplement, Table B2 and Appendix D. Only intraday-2's times are theirs.
_HOHL_INTRADAY = Stage(
    name="intraday", delay_h=4, extra_notice_h=1, during_notice="no-change", may_decommit=False
)
_HOHL = Design(
    name="hohl",
    stages=[
        replace(_DAY_AHEAD, look_ahead_h=0),
        *_intraday_markets(_HOHL_INTRADAY, (-4, 1, 7, 13)),
        # D.19 is one solve over the day, on its actuals.
        replace(
            _REAL_TIME,
            step_minutes=60,
            look_ahead_h=23,
            looks_past_midnight=False,
            foresight="perfect",
            during_notice="free",
            curtailment_usd_per_mwh=100,
        ),
    ],
    reserves=[Reserve(name="spinning", load_share=0.10)],
    notice_h_by_technology={"coal": 6, "gas-cc": 4, "gas-ct": 1, "oil-ct": 1, "oil-steam": 1},
    # D.6, with Table B1's fractions.
    reserve_share_by_technology={"nuclear": 0, "coal": 0.2, "gas-cc": 0.5}
    | dict.fromkeys(("gas-ct", "hydro", "oil-ct", "oil-steam"), 0.8),
    **_ANNEX_C,
)

# Zheng et al.: real time commits nothing, and a cost curve stands in for fast-start units. Ten
# equal blocks follow the paper's line from $200 at 0 MW to $400 at 1,000 MW.
_WECC = Design(
    name="wecc",
    stages=[
        replace(_DAY_AHEAD, look_ahead_h=0),
        replace(
            _REAL_TIME,
            step_minutes=5,
            may_commit=False,
            storage="bids",
            backstop_usd_per_mwh=[(100 * block, 190 + 20 * block) for block in range(1, 11)],
        ),
    ],
    reserves=[Reserve(name="operating", load_share=0.03, held_in_real_time=False)],
    lost_load_usd_per_mwh=9_000,
    **_ANNEX_C,
)

# NREL (2020), section 3.3.
_NREL = Design(
    name="nrel",
    stages=[
        _DAY_AHEAD,
        replace(
            _REAL_TIME,
            step_minutes=5,
            reserves=(),
            during_notice="free",
            may_decommit=True,
            may_cancel_ahead=True,
        ),
    ],
    lost_load_usd_per_mwh=5_000,
    **_ANNEX_C,
)


def _service(name: str, service: str, load_share: float, **fields: Any) -> Reserve:
    fields = {"response_minutes": 10, "direction": "down" if "down" in name else "up"} | fields
    return Reserve(name=name, service=service, load_share=load_share, **fields)


_FLEXIBLE = {"response_minutes": 60, "shortage_usd_per_mwh": 250, "held_in_real_time": False}
# Angelidis (2012). It gives no requirements, prices, coefficients or times, so these are ours.
_CAISO_IDAM = Design(
    name="caiso-idam",
    stages=[Stage(name="day-ahead", gate_h=-14, delay_h=14), _REAL_TIME],
    gap=0.005,
    reserves=[
        _service("regulation-up", "regulation", 0.01, ramp_share=0.5),
        _service("regulation-down", "regulation", 0.01, ramp_share=0.5),
        _service("spinning", "spinning", 0.03, ramp_share=1 / 3),
        _service("non-spinning", "non-spinning", 0.03, ramp_share=1 / 3),
        _service("flexible-up", "flexible-ramp", 0.02, **_FLEXIBLE),
        _service("flexible-down", "flexible-ramp", 0.02, **_FLEXIBLE),
    ],
    reliability="integrated",
    mitigation_margin=0.1,
    long_start_horizon_h=72,
    uplift="nrel",
    allocation="caiso",
)

DESIGNS = {
    design.name: design
    for design in (
        Design(name="day-ahead-only", stages=[_DAY_AHEAD]),
        _TWO_SETTLEMENT,
        _MULTI_SETTLEMENT,
        _HERRERO,
        _HOHL,
        _WECC,
        _NREL,
        _CAISO_IDAM,
        replace(_CAISO_IDAM, name="caiso-sequential", reliability="sequential"),
        _US_ISO,
    )
}

# The settings of a design that a TOML file gives as lists of tables.
_LISTS = {"stages": Stage, "reserves": Reserve, "default_reserves": Reserve}


def _read_design(path: Path) -> Design:
    table = {"name": path.stem, **read_toml(path)}
    try:
        for key in (key for key in _LISTS if key in table):
            if not isinstance(table[key], list):
                raise InputError(f"write each of the {key} under its own [[{key}]] heading")
            for row in table[key]:
                if isinstance(row, dict) and row.get("step_minutes") == "case":
                    # TOML has no None, so this word asks for the case's own step.
                    row["step_minutes"] = None
            table[key] = [built(_LISTS[key], row) for row in table[key]]
        return cast(Design, built(Design, table))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_design(design: Design | str | Path) -> Design:
    """Load a preset design by name, or a design from a TOML file.

    Args:
        design: A preset's name, or the path of a TOML file. A `Design` is returned as it is.
    """
    if isinstance(design, Design):
        return design
    if not isinstance(design, str | Path):
        raise InputError(f"a design is a Design, a preset's name or a path, not {design!r}")
    if design in DESIGNS:
        return DESIGNS[str(design)]
    if Path(design).suffix.lower() == ".toml":
        return _read_design(Path(design))
    raise InputError(unknown_name("design", str(design), DESIGNS))


def default_design(case: Case) -> Design:
    """The design for a case when none is asked for. It leaves out nothing that the case holds."""
    if case.default_design != "day-ahead-only":
        return load_design(case.default_design)
    if has_actuals(case):
        return _TWO_SETTLEMENT
    day_ahead = replace(_DAY_AHEAD, step_minutes=case.step_minutes)
    return replace(DESIGNS["day-ahead-only"], stages=[day_ahead])
