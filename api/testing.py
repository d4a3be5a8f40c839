"""For tests of your own policies and rules: a tiny market, views of it, and checks of contracts.

The market can be worked out by hand. A view is what a policy or a rule is handed. A check raises
`AssertionError` if a policy or a rule breaks its contract.
"""

import copy
import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields as fields_of
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from gateclosure.agents.model import MarketModel, resolve
from gateclosure.agents.participants import OpenGate
from gateclosure.agents.policies.base import DayResult, ForecastView, OfferView
from gateclosure.agents.policies.forecasting import WithSkill
from gateclosure.agents.policies.market_view import (
    GatePrices,
    Location,
    MarketView,
    PublishedPrices,
)
from gateclosure.agents.policies.offering import TradeView
from gateclosure.cases.case import Case
from gateclosure.cases.fields import whole_number
from gateclosure.cases.grid import Bus, Line, Reserve
from gateclosure.cases.profile import Floats, Profile, Vintages
from gateclosure.cases.resources import Load, Renewable, Storage, ThermalUnit
from gateclosure.common.digest import digest
from gateclosure.common.errors import InputError, refuse_unknown
from gateclosure.experiments.runs.fingerprint import fingerprint
from gateclosure.iso.design.gates import Gate
from gateclosure.iso.design.stage import Stage
from gateclosure.iso.operation.offers import Submissions
from gateclosure.iso.pricing.pricing_run import PricingView
from gateclosure.settlement.allocation import AllocationView
from gateclosure.settlement.design import Design
from gateclosure.settlement.payments import Payment
from gateclosure.settlement.rules import PLAIN
from gateclosure.settlement.uplift import Uplift, UpliftView
from gateclosure.settlement.view import SettlementView

START = dt.date(2020, 1, 1)


def tiny_case(days: int = 1) -> Case:
    """A case that runs in about a second under `tiny_design`.

    The load "town" wants 120 MW. The wind farm "farm" expects 30 MW, and from 04:00 knows that it
    will have 10 from 12:00 to 14:00. "base" has 100 MW at $20/MWh, and "peaker" 50 MW at $50/MWh
    and $100 a start, which earns it uplift. "battery" asks $200/MWh. "Acme" owns the farm and
    the peaker. The buses "north" and "south" are joined without a limit, and "spin" is a 5 MW
    reserve.

    Args:
        days: How many such days it has, from 1 January 2020. Default 1.
    """
    hours = np.arange(24 * whole_number("days", days, 1))
    actual_mw = np.where(np.isin(hours % 24, (12, 13)), 10.0, 30.0)
    later = hours[hours % 24 >= 4]
    farm = Renewable(
        name="farm",
        bus="north",
        owner="Acme",
        capacity_mw=60,
        forecast_mw=Profile(np.full(len(hours), 30.0)),
        actual_mw=Profile(actual_mw),
        vintages=Vintages(later // 24 * 24 + 4, later, actual_mw[later]),
    )
    peaker = ThermalUnit(
        name="peaker",
        bus="south",
        owner="Acme",
        max_mw=50,
        min_mw=5,
        energy_usd_per_mwh=50,
        start_usd=100,
        initial_status_h=-24,
    )
    battery = Storage(
        name="battery",
        bus="south",
        capacity_mwh=4,
        charge_mw=2,
        discharge_mw=2,
        discharge_usd_per_mwh=200,
    )
    return Case(
        name="tiny",
        start=START,
        buses=[Bus(name="north"), Bus(name="south")],
        lines=[Line(name="tie", from_bus="north", to_bus="south", reactance_pu=0.1)],
        thermal_units=[
            ThermalUnit(name="base", bus="north", max_mw=100, energy_usd_per_mwh=20),
            peaker,
        ],
        renewables=[farm],
        storage=[battery],
        loads=[Load(name="town", bus="south", forecast_mw=Profile(np.full(len(hours), 120.0)))],
        reserves=[Reserve(name="spin", load_share=5 / 120)],
    )


def tiny_design(**fields: Any) -> Design:
    """Three hourly stages: "day-ahead", "intraday" at 06:00, which takes offers, and "real-time".

    Args:
        fields: Any other fields of `Design`. The gap is zero unless it is given.
    """
    stages = [
        Stage(name="day-ahead", gate_h=-12, delay_h=12),
        Stage(name="intraday", gate_h=6, takes_offers=True),
        Stage(name="real-time", real_time=True),
    ]
    return replace(Design(name="tiny", stages=stages, gap=0), **fields)


_STAGES = ("day-ahead", "intraday", "real-time")
_RECORDED = ("pricing", "uplift", "allocation")
_View = TypeVar("_View", bound=Any)


def forecast_view(
    forecast_mw: ArrayLike, filed_mw: ArrayLike | None = None, **fields: Any
) -> ForecastView:
    """What "farm" sees at a gate at 06:00 whose periods begin at once, by default "intraday".

    Args:
        forecast_mw: Its latest forecast, in MW for each period.
        filed_mw: What is on file, in MW. By default the same.
        fields: Any other fields of `ForecastView`. Capacity is unlimited unless it is given, and
            a stage called "day-ahead" or "real-time" is taken for one.
    """
    mw = np.array(forecast_mw, dtype=float, ndmin=1)
    stage, step_h = fields.get("stage", "intraday"), fields.get("step_h", 1.0)
    date = fields.get("date", START)
    view = ForecastView(
        name="farm",
        stage=stage,
        is_day_ahead=stage == "day-ahead",
        is_real_time=stage == "real-time",
        now=dt.datetime.combine(date, dt.time(6)),
        lead_h=np.array([at * step_h for at in range(len(mw))], dtype=float),
        step_h=step_h,
        forecast_mw=mw,
        filed_mw=mw.copy() if filed_mw is None else _spread("filed_mw", filed_mw, len(mw)),
        capacity_mw=np.inf,
        rng=np.random.default_rng(0),
        date=date,
        stages_held=tuple(
            dict.fromkeys(["day-ahead", "intraday" if stage == "real-time" else stage])
        ),
    )
    return _changed(view, fields)


def offer_view(unit: ThermalUnit | Storage | None = None, **fields: Any) -> OfferView[Any]:
    """What a unit sees at the day-ahead gate.

    Args:
        unit: The unit as it truly is. By default the tiny case's "peaker".
        fields: Any other fields of `OfferView`.
    """
    true: Any = unit or tiny_case().thermal_units[-1]
    return _changed(OfferView(true, START, np.random.default_rng(0)), fields)


def trade_view(**fields: Any) -> TradeView:
    """What a trader sees at the tiny case's day-ahead gate.

    Args:
        fields: Any fields of `TradeView`.
    """
    case, draws = tiny_case(), np.random.default_rng(0)
    buses = tuple(bus.name for bus in case.buses)
    market = MarketView(START, PublishedPrices(stages=_STAGES, buses=buses))
    view = TradeView("trader", START, 24, buses, case.lost_load_usd_per_mwh, draws, market)
    return _changed(view, fields)


def market_view(
    price_usd_per_mwh: Mapping[str, ArrayLike] | None = None,
    award_mw: Mapping[str, ArrayLike] | None = None,
    pay_usd: Mapping[str, Mapping[str, float]] | None = None,
    *,
    date: dt.date = START,
) -> MarketView:
    """The `market` of a view, for one bus, "system", and hourly periods.

    Args:
        price_usd_per_mwh: By stage, in order: $/MWh as one number or 24. By default none.
        award_mw: By any of those stages: its MW, as one number or 24. By default zero.
        pay_usd: By rule and item: its $ on the day before. By default no day is settled.
        date: The delivery day. Default 1 January 2020.
    """
    prices, awards, pay = price_usd_per_mwh or {}, award_mw or {}, pay_usd or {}
    refuse_unknown("stage with a price", awards, prices)
    gate_prices = tuple(
        GatePrices(stage, slice(0, 24), _spread(stage, usd, 24)[None], np.zeros((0, 24)))
        for stage, usd in prices.items()
    )
    public = PublishedPrices(
        stages=tuple(dict.fromkeys([*prices, *_STAGES])),
        buses=("system",),
        rules=tuple(pay or PLAIN),
        gate_prices={date: gate_prices},
        settled_date=date - dt.timedelta(days=1) if pay else None,
    )
    mw = b"".join(_spread(stage, awards.get(stage, 0), 24).tobytes() for stage in prices)
    lines = tuple((rule, item, usd) for rule, own in pay.items() for item, usd in own.items())
    return MarketView(date, public, Location(((0, 1.0),)), (mw,), lines)


def day_result(**fields: Any) -> DayResult:
    """A day of the tiny design, for `learn`, in which 30 MW are sold at $20/MWh and delivered.

    Args:
        fields: Any fields of `DayResult`.
    """
    result = DayResult(
        date=START,
        step_h=1.0,
        profit_usd=dict.fromkeys(PLAIN, 30 * 20 * 24.0),
        uplift_charge_usd={rule: dict.fromkeys(_STAGES, 0.0) for rule in PLAIN},
        price_usd_per_mwh={stage: np.full(24, 20.0) for stage in _STAGES},
        scheduled_mw={stage: np.full(24, 30.0) for stage in _STAGES},
        metered_mw=np.full(24, 30.0),
        other_charge_usd=dict.fromkeys(PLAIN, 0.0),
    )
    return _changed(result, fields)


def pricing_view(**fields: Any) -> PricingView:
    """The tiny case's intraday gate, whose 18 periods begin at 06:00.

    Args:
        fields: Any fields of `PricingView`.
    """
    return _changed(_recorded(*_RECORDED).pricing, fields)


def uplift_view(**fields: Any) -> UpliftView:
    """The tiny case's day, with all three stages settled.

    Args:
        fields: Any fields of `UpliftView`.
    """
    return _changed(_recorded(*_RECORDED).uplift, fields)


def allocation_view(**fields: Any) -> AllocationView:
    """The tiny case's intraday settlement, in which the peaker is owed its start.

    Args:
        fields: Any fields of `AllocationView`.
    """
    return _changed(_recorded(*_RECORDED).allocation, fields)


def settlement_view() -> SettlementView:
    """The tiny case's day. `Results.settlement_view` gives any other."""
    # A settlement rule starts from the payments of the default rules, so none is replaced.
    return _recorded().day


def _spread(name: str, values: ArrayLike, periods: int) -> Floats:
    try:
        return np.broadcast_to(np.array(values, dtype=float), periods).copy()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number or {periods}, not {values!r}") from None


def _changed(view: _View, changes: Mapping[str, Any]) -> _View:
    """A copy of a view with these changes and its own arrays. A list may stand for an array."""
    own = {name: value for name, value in _fields(view).items() if not name.startswith("_")}
    refuse_unknown(f"field of {type(view).__name__}", changes, own)
    values = own | dict(changes)
    for name, value in values.items():
        if isinstance(own[name], np.ndarray) and value is not None:
            values[name] = np.array(value, dtype=float)
    return replace(view, **values)


def _fields(view: Any) -> dict[str, Any]:
    return {field.name: getattr(view, field.name) for field in fields_of(view)}


class _Recorder:
    """Stands in for a rule of each kind, and keeps what it is shown."""

    def prices(self, view: PricingView) -> tuple[Floats, Floats]:
        if view.stage == "intraday":
            self.pricing = view
        return view.energy_usd_per_mwh, view.reserve_usd_per_mwh

    def shortfall_usd(self, view: UpliftView) -> Any:
        self.uplift = view
        return Uplift().shortfall_usd(view)

    def weights(self, view: AllocationView) -> Floats:
        if view.stage == "intraday":
            self.allocation = view
        return np.ones(len(view.payers))

    def payments(self, day: SettlementView) -> list[Payment]:
        self.day = day
        return day.market_payments()


@cache
def _recorded(*choices: str) -> _Recorder:
    """The tiny day, with a recorder in place of these rules and of the settlement rule."""
    recorder = _Recorder()
    design = tiny_design(**dict.fromkeys(choices, recorder), settlements=[recorder])
    MarketModel(tiny_case(), design, collect=False).run_model()
    return recorder


# By a rule's method, the field of a design that it fills.
_RULES = {
    "prices": "pricing",
    "shortfall_usd": "uplift",
    "weights": "allocation",
    "payments": "settlements",
}
_NOT_REPEATABLE = (
    "answered otherwise in a second run of the same market, so no run of it can be repeated, "
    "resumed or forked; keep its memory in its own attributes, and use no clock and no random "
    "stream but a view's"
)


def check_policy(
    policy: object,
    participant: str | None = None,
    *,
    case: Case | str | Path | None = None,
    design: Design | str | Path | None = None,
    days: int | None = None,
) -> None:
    """Runs copies of a policy through a market twice, and leaves the policy as it was.

    Its answers must be ones that the market accepts, and the same both times. It must bear being
    copied, and being sent to a worker.

    Args:
        policy: Any policy.
        participant: Its key in `policies`. By default the tiny case's "farm", "town", "peaker",
            "battery" or "Acme", or a trader, as its methods and its `suits` say.
        case: By default `tiny_case`.
        design: By default `tiny_design()`.
        days: How many days to run. Default 1, or 3 if it learns.
    """
    __tracebackhide__ = True
    decider = policy.policy if isinstance(policy, WithSkill) else policy
    if case is not None and participant is None:
        raise InputError("name the participant of your case that the policy is for")
    days = (3 if hasattr(decider, "learn") else 1) if days is None else days
    market = _market(case, design, days)
    key, runs = participant or _participant(decider), []
    for _ in range(2):
        with _blaming(policy, "failed in a run"):
            model = _Recording(*market, policies={key: _copy(policy)}, days=days, collect=False)
            model.run_model()
            runs.append(model.answers)
    for (gate, first), (_, second) in zip(*runs, strict=True):
        if first != second:
            _fail(policy, f"at stage {gate.stage.name!r} {_NOT_REPEATABLE}")
    # What it has picked up on the way goes into forks and checkpoints.
    if key in model.participants:
        _copy(model.participants[key].policy)


def check_rule(
    rule: object,
    *,
    case: Case | str | Path | None = None,
    design: Design | str | Path | None = None,
    days: int = 1,
) -> None:
    """Runs copies of a rule through a market twice, and leaves the rule as it was.

    Its answers must have the right shape, be finite, balance, and be the same both times. It must
    leave its view as it was, and bear being copied and sent to a worker. Any but a pricing rule
    must also repeat itself when asked again, as a day may be settled any number of times.

    Args:
        rule: A pricing, uplift, allocation or settlement rule, as its method says.
        case: By default `tiny_case`.
        design: The design to put it in. By default `tiny_design()`.
        days: How many days to run. Default 1.
    """
    __tracebackhide__ = True
    case, design = _market(case, design, days)
    methods = [method for method in _RULES if callable(getattr(rule, method, None))]
    if isinstance(rule, type) or not methods:
        _fail(rule, f"must be an object with one of the methods {', '.join(_RULES)}")
    for method in methods:
        runs = []
        for _ in range(2):
            watch = _Watch(_copy(rule), method)
            choice = [watch.stand_in()] if method == "payments" else watch.stand_in()
            changes: dict[str, Any] = {_RULES[method]: choice}
            with _blaming(rule, "failed in a run"):
                MarketModel(case, replace(design, **changes), days=days, collect=False).run_model()
            if watch.faults:
                _fail(rule, watch.faults[0])
            runs.append(watch.answers)
        if not runs[0]:
            _fail(rule, f"was never asked for its {method}, so this market cannot check it")
        if runs[0] != runs[1]:
            _fail(rule, _NOT_REPEATABLE)


class _Recording(MarketModel):
    """Keeps a digest of each gate's submissions."""

    answers: tuple[tuple[Gate, str], ...] = ()

    def _submissions(self, open_gate: OpenGate) -> Submissions:
        submissions = super()._submissions(open_gate)
        self.answers += ((open_gate.gate, digest(submissions)),)
        return submissions


class _Watch:
    """Asks a rule on a design's behalf."""

    def __init__(self, rule: Any, method: str) -> None:
        self._rule, self._method = rule, method
        self.answers: list[str] = []
        self.faults: list[str] = []

    def stand_in(self) -> object:
        """With the rule's names, for the market's own errors to use."""
        members: dict[str, object] = {self._method: staticmethod(self._ask)}
        if (name := getattr(self._rule, "name", None)) is not None:
            members["name"] = name
        return type(type(self._rule).__name__, (), members)()

    def _ask(self, view: Any) -> object:
        before, answer = _arrays(view), self._answer(view)
        self.faults += [f"changed its view's {name}" for name, _ in _arrays(view) - before]
        self.answers.append(fingerprint(answer))
        if self._method != "prices" and fingerprint(self._answer(view)) != self.answers[-1]:
            self.faults.append("answered otherwise when it was shown the same view again")
        return answer

    def _answer(self, view: object) -> object:
        answer = getattr(self._rule, self._method)(view)
        return list(answer) if isinstance(answer, Iterator) else answer


def _arrays(view: Any) -> set[tuple[str, str]]:
    return {(name, digest(x)) for name, x in _fields(view).items() if isinstance(x, np.ndarray)}


def _market(
    case: Case | str | Path | None, design: Design | str | Path | None, days: int
) -> tuple[Case, Design]:
    case = tiny_case(days) if case is None else case
    return resolve(case, tiny_design() if design is None else design, days=days)


def _participant(policy: object) -> str:
    suits = getattr(policy, "suits", None)
    if suits in (Load, Storage):
        return "town" if suits is Load else "battery"
    keys = {"decide": "Acme", "trade": "trader", "bid": "town", "submit": "farm", "offer": "peaker"}
    if not (suited := [key for method, key in keys.items() if hasattr(policy, method)]):
        _fail(policy, "has none of the methods submit, offer, trade and decide")
    return suited[0]


def _copy(thing: object) -> Any:
    with _blaming(thing, "cannot be copied or sent to a worker"):
        fingerprint(thing)
        cloudpickle.dumps(thing)
        return copy.deepcopy(thing)


@contextmanager
def _blaming(thing: object, what: str) -> Iterator[None]:
    try:
        yield
    except AssertionError:
        raise
    except Exception as error:
        raise AssertionError(f"{type(thing).__name__} {what}: {error}") from error


def _fail(thing: object, fault: str) -> NoReturn:
    __tracebackhide__ = True
    raise AssertionError(f"{getattr(thing, '__name__', type(thing).__name__)} {fault}")
