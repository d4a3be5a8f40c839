"""Load, the balance of each island (Herrero A.2) and the watched limits on flows."""

import numpy as np

from gateclosure.cases.profile import Floats, Ints
from gateclosure.iso.formulation.builder import Builder, Tie, membership
from gateclosure.iso.formulation.family import Family, Fields, Values, spread
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.registry import Registry
from gateclosure.iso.market.schedule import output_mw


def surplus_buses(registry: Registry) -> Ints:
    return np.unique(np.append(registry.provider_bus, 0))


def backstop_buses(registry: Registry) -> Ints:
    return np.unique(registry.point_bus)


def _add_load(b: Builder) -> None:
    registry, network = b.registry, b.registry.network
    points = len(registry.point_bus)

    def demand_mw(problem: StageProblem) -> Floats:
        return problem.point_demand_mw

    def firm_mw(problem: StageProblem) -> Floats:
        firm: Floats = problem.point_demand_mw * problem.market.demand_bids.firm_share[:, None]
        return firm

    unserved = b.slack("unserved", points, registry.lost_load_usd_per_mwh, firm_mw, Tie(firm_mw))
    b.relief.append(unserved)
    b.inject(registry.point_bus, unserved - b.given("demand", points, demand_mw))

    buses = surplus_buses(registry)
    b.inject(buses, b.slack("surplus", len(buses), registry.surplus_usd_per_mwh, tie=Tie(1.0)), -1)
    if b.stage.backstop_usd_per_mwh:
        _add_backstop(b)
    if network.links:
        _add_links(b)


def _add_network(b: Builder) -> None:
    network = b.registry.network
    islands = membership(network.island, network.islands).toarray()
    b.equal("balance", b.injected(islands), sum(b.withdrawals))
    b.price("reference", "balance", lambda duals, _: duals[:, network.island])
    if len(b.watched_lines):
        _add_flow_limits(b)


def _add_backstop(b: Builder) -> None:
    end_mw, usd_per_mwh = np.array(b.stage.backstop_usd_per_mwh).T
    width_mw = np.diff(end_mw, prepend=0)
    buses = backstop_buses(b.registry)
    blocks = b.variable("backstop_blocks", len(end_mw), upper=width_mw, usd=usd_per_mwh * b.step_h)
    delivered = b.variable("backstop", len(buses), tie=Tie(end_mw[-1]))
    b.equal("backstop_total", b.system_total(delivered), b.system_total(blocks))
    b.inject(buses, delivered)


def _add_links(b: Builder) -> None:
    network = b.registry.network
    links = slice(len(network.lines), None)
    limit_mw = network.limit_mw[links]

    def standing_mw(problem: StageProblem) -> Floats | float:
        return 0.0 if problem.standing is None else problem.standing.flow_mw[links]

    flow = b.variable(
        "link_flow",
        len(limit_mw),
        lower=lambda problem: -network.link_reverse_mw.least(problem.gate.window),
        upper=lambda problem: network.link_forward_mw.least(problem.gate.window),
        tie=Tie(limit_mw, standing_mw),
    )
    b.injections.append((network.link_injection, flow))


def _add_flow_limits(b: Builder) -> None:
    network, limits, watched = b.registry.network, b.registry.flow_limits, b.watched_lines
    count, price = len(watched), b.registry.overload_usd_per_mwh
    within = b.variable(
        "line_flow",
        count,
        lower=lambda problem: -limits.most_mw(watched, problem.gate.window)[1],
        upper=lambda problem: limits.most_mw(watched, problem.gate.window)[0],
    )
    beyond = b.slack("overload", count, price) - b.slack("reverse_overload", count, price)
    weights, factors = limits.weights(watched), limits.shift_factors(watched)
    on_lines, on_links = weights[:, : len(network.lines)], weights[:, len(network.lines) :]
    flow = b.injected(factors) + (on_lines @ network.loop_flow_mw).repeat(b.periods)
    if on_links.nnz:
        flow += b.mix(on_links, b["link_flow"])
    b.equal("line_flow", flow, within + beyond)
    b.price("congestion", "line_flow", lambda duals, _: factors.T @ duals)


def _read_load(problem: StageProblem, value: Values, known: Fields) -> Fields:
    registry, buses = problem.market.registry, len(problem.market.registry.network.buses)
    return {
        "demand_mw": problem.demand_mw,
        "unserved_mw": value("unserved"),
        "surplus_mw": spread(value("surplus"), surplus_buses(registry), buses),
        "backstop_mw": spread(value("backstop"), backstop_buses(registry), buses),
    }


def _read_flows(problem: StageProblem, value: Values, known: Fields) -> Fields:
    registry, network = problem.market.registry, problem.market.registry.network
    given_up_mw, buses = known["unserved_mw"] + known["declined_mw"], len(network.buses)
    injection_mw = (
        spread(output_mw(known), registry.provider_bus, buses)
        + spread(given_up_mw - problem.point_demand_mw, registry.point_bus, buses)
        + network.link_injection @ value("link_flow")
        + known["virtual_mw"].sum(axis=0)
        + known["backstop_mw"]
        - known["surplus_mw"]
    )
    line_mw = network.shift_factors @ injection_mw + network.loop_flow_mw
    return {
        "flow_mw": np.vstack([line_mw, value("link_flow")]),
        # Finite, as schedules are averaged over periods.
        "interface_limit_mw": network.interface_limit_mw(problem.gate.window).clip(max=1e30),
    }


LOAD = Family(
    _add_load, "unserved demand surplus backstop_blocks backstop link_flow", read=_read_load
)
NETWORK = Family(
    _add_network, "line_flow overload reverse_overload", "balance line_flow", read=_read_flows
)
