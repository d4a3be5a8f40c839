"""The audit must not share a slip with the formulation."""

from dataclasses import fields, make_dataclass, replace
from math import inf

import numpy as np
from builders import case, design, real_time, unit
from pytest import mark

import gateclosure as gc
from gateclosure.iso.audit.checks import audit_clearing, audit_delivery, audit_together
from gateclosure.iso.clearing import gate
from gateclosure.iso.market.bids import DemandBids
from gateclosure.iso.market.fleet import Fleet, StorageFleet
from gateclosure.iso.market.network import FlowLimits, Network
from gateclosure.iso.market.problem import Forward
from gateclosure.iso.market.system import System
from gateclosure.iso.operation import operator

DEAR = unit("dear", 90, 300)
OFF = {"initial_status_h": -5}
LOW = {"initial_status_h": 5, "initial_mw": 10}
COSTS = "the schedule costs"


def pair(load_mw, actual_mw=None, stages=(), **offer):
    """A cheap unit with this offer, and a dear one that can do anything."""
    units = [unit("A", offer.pop("price", 10), **{"min_mw": 10, **offer}), DEAR]
    return case(units, load_mw, actual_mw), design(*stages)


def late(stage, **offer):
    """Load that no forward market foresaw, and a cheap unit that is too slow to meet it."""
    return pair([0, 0], [50, 50], [stage], notice_h=3, **OFF, **offer)


def stored(**offer):
    """Energy is worth $10 in the first hour and $90 in the second."""
    sizes = {"charge_mw": 50, "discharge_mw": 50, "capacity_mwh": 50} | offer
    store = gc.Storage(name="S", **sizes)
    return case([unit("A", 10), DEAR], [20, 200], storage=[store]), design()


def triangle(rules=None, line=None, **more):
    """Cheap power at bus 1, and load at buses 2 and 3."""
    lines = [
        gc.Line(name=a + b, from_bus=a, to_bus=b, reactance_pu=1, **(line or {}))
        for a, b in ("12", "13", "23")
    ]
    system = case(
        [unit("A", 10, 200, bus="1"), replace(DEAR, bus="3")],
        [120],
        bus={"2": 0.25, "3": 0.75},
        buses=[gc.Bus(name=name, zone=name) for name in "123"],
        lines=lines,
        overload_usd_per_mwh=inf,
        **more,
    )
    return system, design(**(rules or {}))


def reserved(service="", **offer):
    reserve = gc.Reserve(name="R", requirement_mw=[30], response_minutes=10, service=service)
    return case([unit("A", 10, **offer)], [50], reserves=[reserve]), design()


def times(factor):
    return lambda values: values * factor


def flipped(values):
    return ~values


HALF, TWICE, NONE = times(0.5), times(2), np.zeros_like
SECURE = triangle({"contingencies": ["12"]}, {"limit_mw": 80})
TIERS = pair([50], start_usd=[(0, 10), (4, 100)], **OFF)
BLOCKS = pair([80], price=[(40, 10), (100, 20)])
ZONAL = triangle(reserves=[gc.Reserve(name="R", load_share=0.1, zones=["3"])])
BIDDING = (*pair([150]), {"load": gc.PriceResponsive([(0.1, 50)])})


def residual(method, **offer):
    """Load bids half of the forecast, so the reliability schedule needs more of A."""
    rules = design(real_time(), reliability=gc.Reliability(method))
    return (
        case([unit("A", 10, **offer)], [80]),
        rules,
        {"load": gc.PriceResponsive(day_ahead_share=0.5)},
    )


# The class, what it derives, the slip, a system in which it matters, and what the audit says.
FAULTS = [
    (Fleet, "min_up_minutes", HALF, pair([50, 0], min_up_h=2, **OFF), "minimum up time"),
    (Fleet, "min_up_minutes", HALF, pair([0], min_up_h=6, **LOW), "minimum up time"),
    (Fleet, "min_down_minutes", HALF, pair([50, 0, 50], min_down_h=2), "minimum down time"),
    (Fleet, "min_down_minutes", HALF, pair([50], min_down_h=6, **OFF), "minimum down time"),
    (Fleet, "notice_h", NONE, late(real_time()), "the notice in its offer"),
    (Fleet, "notice_h", NONE, late(real_time(during_notice="not-on")), "the notice in its"),
    (Fleet, "notice_h", NONE, late(real_time(during_notice="no-change")), "the notice in its"),
    (Fleet, "notice_h", NONE, late(real_time(during_notice="free", max_notice_h=1)), "the notice"),
    (Fleet, "must_run", NONE, pair([50], price=95, must_run=True), "its offer to run always"),
    (Fleet, "ramp_up_mw_per_h", TWICE, pair([90], ramp_up_mw_per_h=20, **LOW), "ramp up"),
    (Fleet, "ramp_down_mw_per_h", TWICE, pair([90, 20], ramp_down_mw_per_h=20), "ramp down"),
    (Fleet, "min_mw", HALF, pair([7]), "minimum output"),
    (Fleet, "max_mw range_mw segment_width_mw", TWICE, pair([150]), "maximum output"),
    (Fleet, "start_room_mw", TWICE, pair([90], start_limit_mw=30, **OFF), "start limit"),
    (Fleet, "stop_room_mw", TWICE, pair([50, 0], stop_limit_mw=40), "stop limit"),
    (Fleet, "segment_usd_per_mwh", HALF, BLOCKS, COSTS),
    (Fleet, "segment_width_mw", TWICE, BLOCKS, COSTS),
    (Fleet, "_block_usd_per_mwh segment_usd_per_mwh min_output_usd_per_h", HALF, BLOCKS, COSTS),
    (Fleet, "no_load_usd_per_h min_output_usd_per_h", HALF, pair([50], no_load_usd_per_h=9), COSTS),
    (Fleet, "tier_usd", HALF, TIERS, COSTS),
    (Fleet, "tier_minutes", TWICE, TIERS, COSTS),
    (Fleet, "stop_usd", HALF, pair([50, 0], stop_usd=20), COSTS),
    (Fleet, "service_mw", TWICE, reserved("spinning", spinning_mw=20), "its offer of spinning"),
    (Fleet, "service_usd_per_mwh", HALF, reserved("spinning", spinning_usd_per_mwh=4), COSTS),
    (StorageFleet, "charge_mw", TWICE, stored(charge_mw=10), "S breaks charge limit"),
    (StorageFleet, "discharge_mw", TWICE, stored(discharge_mw=10), "discharge limit"),
    (StorageFleet, "capacity_mwh", TWICE, stored(capacity_mwh=10), "storage capacity"),
    (StorageFleet, "charge_efficiency", HALF, stored(), "state of charge"),
    (StorageFleet, "discharge_efficiency", HALF, stored(), "state of charge"),
    (
        StorageFleet,
        "charge_usd_per_mwh",
        HALF,
        stored(charge_usd_per_mwh=2, discharge_usd_per_mwh=4),
        COSTS,
    ),
    (StorageFleet, "discharge_usd_per_mwh", HALF, stored(discharge_usd_per_mwh=4), COSTS),
    (Network, "shift_factors", HALF, triangle(), "the balance of its bus"),
    # A flow around the loop leaves every bus in balance.
    (
        Network,
        "shift_factors",
        lambda f: f + np.outer([1, -1, 1], [0.1, 0, 0]),
        triangle(),
        "voltage law",
    ),
    (Network, "limit_mw", TWICE, triangle(line={"limit_mw": 50}), "its hard limit"),
    (
        Network,
        "loss_per_mw2",
        HALF,
        triangle({"loss_tolerance_mw": 0.01}, {"resistance_pu": 0.02}),
        "loss tolerance",
    ),
    (FlowLimits, "limit_mw", TWICE, SECURE, "after a contingency"),
    (FlowLimits, "_moved", HALF, SECURE, "after a contingency"),
    (
        Fleet,
        "reliability_usd_per_mwh",
        HALF,
        residual("integrated", reliability_usd_per_mwh=4),
        COSTS,
    ),
    (
        Fleet,
        "reliability_usd_per_mwh",
        HALF,
        residual("sequential", reliability_usd_per_mwh=4),
        COSTS,
    ),
    (DemandBids, "share", TWICE, BIDDING, "its demand bid"),
    (DemandBids, "usd_per_mwh", HALF, BIDDING, COSTS),
    (System, "eligible", flipped, ZONAL, "reserve eligibility"),
    (System, "requirement_per_load", HALF, ZONAL, "its requirement"),
    (System, "point_share", np.flip, triangle(), "the balance of its bus"),
    (System, "provider_bus", np.flip, triangle(), "the balance of its bus"),
]


def violations(system, rules, policies=None):
    model = gc.MarketModel(system, rules, policies=policies)
    model.run_model()
    return "\n".join(model.settled_days[0].settled.cleared.violations)


def plant(monkeypatch, owner, names, slip):
    if method := getattr(owner, names, None):
        monkeypatch.setattr(owner, names, lambda *args: slip(method(*args)))
        return
    build = owner.__init__

    def build_wrongly(self, *args, **options):
        build(self, *args, **options)
        for name in names.split():
            setattr(self, name, slip(getattr(self, name)))

    monkeypatch.setattr(owner, "__init__", build_wrongly)


@mark.parametrize(
    ("owner", "names", "slip", "system", "message"), FAULTS, ids=[fault[1] for fault in FAULTS]
)
def test_a_slip_in_a_derived_quantity_is_caught(monkeypatch, owner, names, slip, system, message):
    assert violations(*system) == ""
    plant(monkeypatch, owner, names, slip)
    assert message in violations(*system)


class Bare:
    """The named attributes of an object, and no others."""

    def __init__(self, source, names, **others):
        vars(self).update({name: getattr(source, name) for name in names.split()}, **others)


def fields_alone(record, **changes):
    """A dataclass without its methods and properties."""
    values = {field.name: getattr(record, field.name) for field in fields(record)} | changes
    return make_dataclass("Fields", values)(**values)


def as_submitted(market):
    facts = """sites thermal_names storage_names load_names load_buses trader_names
        reserves contingencies carbon_cap_t period_weights
        reliability loss_tolerance_mw lost_load_usd_per_mwh surplus_usd_per_mwh
        overload_usd_per_mwh overload_steps storage_shortfall_usd_per_mwh"""
    network = Bare(market.system.network, "buses lines links interfaces")
    return Bare(
        market,
        "",
        system=Bare(market.system, facts, network=network),
        fleet=Bare(market.fleet, "units"),
        renewables=Bare(market.renewables, "units"),
        storage=Bare(market.storage, "units"),
        demand_bids=Bare(market.demand_bids, "blocks_by_load"),
    )


@mark.parametrize("method", ["integrated", "sequential"])
def test_the_audit_needs_nothing_that_is_derived(monkeypatch, method):
    passes = set()

    def made_bare(problem, clearing):
        changes = {"market": as_submitted(problem.market), "state": fields_alone(problem.state)}
        if forward := problem.forward:
            # A residual commitment's own market is derived, offers and all.
            sold = Forward(as_submitted(forward.market), fields_alone(forward.schedule))
            changes |= {"market": None, "forward": sold}
        if problem.virtual_bids:
            changes["virtual_bids"] = fields_alone(problem.virtual_bids)
        passes.add("residual" if forward else problem.gate.stage.name)
        bare = replace(clearing, schedule=fields_alone(clearing.schedule))
        return fields_alone(problem, **changes), bare

    def together(problems, clearings):
        return audit_together(*zip(*map(made_bare, problems, clearings), strict=True))

    monkeypatch.setattr(gate, "audit_clearing", lambda *gate: audit_clearing(*made_bare(*gate)))
    monkeypatch.setattr(operator, "audit_together", together)
    services = [
        gc.Reserve(
            name=name, service=name, load_share=0.02, response_minutes=10, held_in_real_time=False
        )
        for name in ("regulation", "spinning", "non-spinning", "flexible-ramp")
    ]
    system, _ = triangle(
        line={"limit_mw": 80, "resistance_pu": 0.01},
        reserves=[*services, gc.Reserve(name="down", direction="down", load_share=0.02)],
        storage=[gc.Storage(name="S", charge_mw=5, discharge_mw=5, capacity_mwh=5, bus="2")],
        renewables=[gc.Renewable(name="W", capacity_mw=9, forecast_mw=[5], bus="2")],
        links=[gc.Link(name="dc", from_bus="1", to_bus="3", limit_mw=5)],
        interfaces=[gc.Interface(name="cut", branches="dc", limit_mw=4)],
    )
    rules = design(real_time(), reliability=method, contingencies=True, loss_tolerance_mw=0.1)
    policies = {
        "load": gc.PriceResponsive([(0.1, 50)]),
        "trader": gc.VirtualBid(bus="3", mw=5, usd_per_mwh=20),
    }
    model = gc.MarketModel(system, rules, policies=policies)
    model.run_model()
    day = model.settled_days[0].settled.cleared
    assert day.violations == ()
    assert passes == {"day-ahead", "real-time", *["residual"] * (method == "sequential")}
    assert (
        audit_delivery(as_submitted(day.market), day.window, day.state, day.clearings, None) == []
    )
