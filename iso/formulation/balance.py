"""Load, bids, losses, the balance of each island and the limits on flows: Herrero (A.2)."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from gateclosure.cases.profile import Floats, Ints
from gateclosure.iso.formulation.builder import (
    Builder,
    Columns,
    ConstraintGroup,
    Fields,
    Tie,
    Values,
    Vector,
    membership,
    spread,
)
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Prices, Schedule, output_mw
from gateclosure.iso.market.system import Market, System


def _add_demand(b: Builder) -> None:
    bids = b.market.demand_bids

    def width_mw(problem: StageProblem) -> Floats:
        width: Floats = problem.point_demand_mw[bids.point] * bids.share[:, None]
        return width

    def previous_mw(problem: StageProblem) -> Floats | float:
        if problem.previous is None:
            return 0.0
        below_mw = problem.point_demand_mw[bids.point] * bids.from_share[:, None]
        inside_mw: Floats = problem.previous.declined_mw[bids.point] - below_mw
        return inside_mw.clip(0, width_mw(problem))

    # Ours: 0 <= the demand given up in a block <= its share of the load, at the block's price
    usd, tie = bids.usd_per_mwh * b.step_h, Tie(width_mw, previous_mw)
    declined = b.variable("declined", len(bids), upper=width_mw, usd=usd, tie=tie)
    b.inject(b.system.point_bus[bids.point], declined)
    b.relief.append(declined)


def _add_virtual(b: Builder) -> None:
    """Virtual demand costs its price where it does not clear, as a load's bid does."""
    bids = b.structure.virtual_bids
    assert bids is not None
    mw, usd_per_mwh = bids.over(b.periods)
    asked_mw = np.maximum(-mw, 0)
    # CAISO 4.4 and 4.5 have virtual bids in the objective and the balance: 0 <= sold <= the bid
    usd, tie = usd_per_mwh * b.step_h, Tie(np.abs(mw), asked_mw)
    sold = b.variable("virtual_sold", len(mw), upper=np.abs(mw), usd=usd, tie=tie)
    net = sold - b.given("virtual_asked", len(mw), asked_mw)
    b.inject(bids.bus, net)
    b.relief.append(net)


def _read_demand(problem: StageProblem, value: Values, known: Fields) -> Fields:
    bids, points = problem.market.demand_bids, len(problem.point_demand_mw)
    return {"declined_mw": spread(value("declined"), bids.point, points)}


def _read_virtual(problem: StageProblem, value: Values, known: Fields) -> Fields:
    system, periods = problem.market.system, problem.gate.window.periods
    virtual_mw = np.zeros((len(system.trader_names), len(system.network.buses), periods))
    if (bids := problem.virtual_bids) is not None:
        net_mw = value("virtual_sold") - value("virtual_asked")
        np.add.at(virtual_mw, (bids.trader, bids.bus), net_mw)
    return {"virtual_mw": virtual_mw}


def _virtual_columns(market: Market, schedule: Schedule, *_: object) -> Columns:
    first = len(market.system.provider_names) + len(market.system.load_names)
    return Columns(schedules=[("mw", first, schedule.virtual_mw.sum(axis=1))])


DEMAND_BIDS = ConstraintGroup(
    _add_demand,
    "declined",
    is_on=lambda gate: len(gate.market.demand_bids),
    read=_read_demand,
    columns=lambda market, schedule, *_: Columns(
        days={"declined_mwh": schedule.declined_mw} if market.demand_bids.any_load_bids else {}
    ),
)
VIRTUAL_BIDS = ConstraintGroup(
    _add_virtual,
    "virtual_sold virtual_asked",
    is_on=lambda gate: gate.virtual_bids,
    read=_read_virtual,
    columns=_virtual_columns,
)


def _add_load(b: Builder) -> None:
    system, network = b.system, b.system.network
    points = len(system.point_bus)

    def demand_mw(problem: StageProblem) -> Floats:
        return problem.point_demand_mw

    def firm_mw(problem: StageProblem) -> Floats:
        return problem.point_demand_mw * problem.market.demand_bids.firm_share[:, None]

    # Herrero (A.1): non-served energy costs the price of lost load.
    unserved = b.slack("unserved", points, system.lost_load_usd_per_mwh, firm_mw, Tie(firm_mw))
    b.relief.append(unserved)
    b.inject(system.point_bus, unserved - b.given("demand", points, demand_mw))

    buses = surplus_buses(system)
    b.inject(buses, b.slack("surplus", len(buses), system.surplus_usd_per_mwh, tie=Tie(1.0)), -1)
    if b.stage.backstop_usd_per_mwh:
        _add_backstop(b)
    if network.links:
        _add_links(b)


def surplus_buses(system: System) -> Ints:
    """The buses that have a provider. A case with none still needs one row."""
    return np.unique(system.provider_bus if len(system.provider_bus) else 0)


def backstop_buses(system: System) -> Ints:
    """The buses that have load."""
    return np.unique(system.point_bus)


def _add_backstop(b: Builder) -> None:
    end_mw, usd_per_mwh = np.array(b.stage.backstop_usd_per_mwh).T
    width_mw = np.diff(end_mw, prepend=0)
    buses = backstop_buses(b.system)
    blocks = b.variable("backstop_blocks", len(end_mw), upper=width_mw, usd=usd_per_mwh * b.step_h)
    delivered = b.variable("backstop", len(buses), tie=Tie(end_mw[-1]))
    # Ours: the backstop supply delivered at all buses = the blocks of it that are bought
    b.equal("backstop_total", b.system_total(delivered), b.system_total(blocks))
    b.inject(buses, delivered)


def _add_links(b: Builder) -> None:
    network = b.system.network
    links = slice(len(network.lines), None)
    limit_mw = network.limit_mw[links]

    def previous_mw(problem: StageProblem) -> Floats | float:
        return 0.0 if problem.previous is None else problem.previous.flow_mw[links]

    flow = b.variable(
        "link_flow",
        len(limit_mw),
        lower=lambda problem: -network.link_reverse_mw.least(problem.gate.window),
        upper=lambda problem: network.link_forward_mw.least(problem.gate.window),
        tie=Tie(limit_mw, previous_mw),
    )
    b.injections.append((network.link_injection, flow))
    if len(network.costly_links):
        _add_link_costs(b, flow)


def _add_link_costs(b: Builder, flow: Vector) -> None:
    """Losses and hurdle rates go by the direction of a flow, so each direction is a variable."""
    network, costly = b.system.network, b.system.network.costly_links
    branches = len(network.lines) + costly
    limit_mw, loss_share = network.limit_mw[branches], network.link_loss_share[costly]
    # A reliability schedule buys no energy, and so pays no hurdle rate.
    is_sold = not (b.prefix or b.structure.forward)
    usd = network.hurdle_usd_per_mwh[costly] * b.step_h * is_sold
    forward = b.variable("link_forward", len(costly), upper=limit_mw, usd=usd)
    backward = b.variable("link_backward", len(costly), upper=limit_mw, usd=usd)
    # Ours: flow = forward - backward, each of which costs the hurdle rate
    b.equal("link_directions", b.pick(costly, flow), forward - backward)
    # Ours: the end that receives gets (1 - efficiency) * flow less than was sent
    b.inject(network.to_bus[branches], b.scale(loss_share, forward), -1)
    b.inject(network.from_bus[branches], b.scale(loss_share, backward), -1)

    # The clearing makes this integer only if a link would otherwise burn energy by going both ways.
    sending = b.variable("sending", len(costly), upper=1.0)
    # Ours: forward <= the limit * sending
    b.at_most("forward_direction", forward, b.scale(limit_mw, sending))
    # Ours: backward <= the limit * (1 - sending)
    b.at_most("backward_direction", backward, b.scale(limit_mw, 1 - sending))


def _read_load(problem: StageProblem, value: Values, known: Fields) -> Fields:
    system, buses = problem.market.system, len(problem.market.system.network.buses)
    return {
        "demand_mw": problem.demand_mw,
        "unserved_mw": value("unserved"),
        "surplus_mw": spread(value("surplus"), surplus_buses(system), buses),
        "backstop_mw": spread(value("backstop"), backstop_buses(system), buses),
    }


def _link_columns(market: Market, schedule: Schedule, *_: object) -> Columns:
    network = market.system.network
    if not network.link_loss_share.any():
        return Columns()
    link_mw = schedule.flow_mw[len(network.lines) :]
    return Columns({"link_losses_mwh": network.link_loss_mw(link_mw)})


LOAD = ConstraintGroup(
    _add_load,
    "unserved demand surplus backstop_blocks backstop link_flow link_forward link_backward sending",
    read=_read_load,
    columns=_link_columns,
)


def _add_losses(b: Builder) -> None:
    network, periods, slots = b.system.network, b.periods, b.structure.tangent_slots
    islands, buses = network.islands, len(network.buses)
    capacity_mw = b.fleet.max_mw.sum() + b.system.capacity_mw.sum()

    def far_mw(problem: StageProblem) -> float:
        """Never reached. Sifting prices these rows away, and would find free columns unbounded."""
        return float(10 * (capacity_mw + problem.demand_mw.sum(axis=0).max()) + 1)

    def room_mw(problem: StageProblem, side: int) -> Floats:
        """How far the losses may be above (1) or below (-1) each tangent. A spare one is free."""
        tangents = problem.tangents[0]
        exact, last = tangents.exact, len(tangents.flow_mw) - 1
        is_free = np.ones((slots, islands, periods))
        if side > 0:
            is_free[last] = ~exact
        else:
            is_free[:last], is_free[last] = exact, False
        return side * far_mw(problem) * is_free.reshape(-1, periods)

    def factors(problem: StageProblem) -> Floats:
        """By tangent, bus and period."""
        return np.array([network.loss_factors(mw) for mw in problem.tangents[0].flow_mw])

    def slopes(problem: StageProblem) -> Any:
        values = factors(problem)
        tangent, bus, period = at = np.nonzero(np.abs(values) > 1e-9)
        rows = (tangent * islands + network.island[bus]) * periods + period
        shape = (slots * islands * periods, buses * periods)
        return sparse.csr_array((values[at], (rows, bus * periods + period)), shape)

    def intercept_mw(problem: StageProblem) -> Floats:
        tangents = problem.tangents[0]
        looped_mw = 2 * network.loss_per_mw2 @ (tangents.flow_mw * network.loop_flow_mw)
        mw = np.zeros((slots, islands, periods))
        mw[: len(looped_mw)] = network.loss_mw(tangents.flow_mw) - looped_mw - tangents.offset_mw
        return mw.reshape(-1, periods)

    def of_duals(duals: Floats, problem: StageProblem) -> Floats:
        by_bus = duals.reshape(len(duals), slots, islands, -1)[:, :, network.island]
        used = factors(problem)
        usd_per_mwh: Floats = (by_bus[:, : len(used)] * used).sum(axis=1)
        return usd_per_mwh

    losses = b.variable("losses", islands, lower=lambda problem: -far_mw(problem), upper=far_mw)
    b.withdrawals.append(losses)
    b.relief.append(-losses)
    least, most = partial(room_mw, side=-1), partial(room_mw, side=1)
    above = b.variable("above_tangent", slots * islands, lower=least, upper=most)
    intercept = b.given("tangent_intercept", slots * islands, intercept_mw)
    # Ours, in place of CAISO 4.5's loss penalty factors. For each tangent to the lines' losses:
    #     losses = its intercept + its loss factors * injections + `above`
    # The bounds on `above` make that an equality or a lower bound, or leave the row unused.
    b.equal("loss_tangent", above, b.pick(np.tile(np.arange(islands), slots), losses) + intercept)
    b.add_varying("loss_tangent", slopes, b.injected(np.eye(buses)))
    b.price("loss", "loss_tangent", of_duals)


def _read_losses(problem: StageProblem, value: Values, known: Fields) -> Fields:
    by_island_mw = value("losses")
    shares = problem.market.system.network.reference[:, : len(by_island_mw)]
    return {"loss_mw": shares @ by_island_mw}


def _loss_columns(market: Market, schedule: Schedule, prices: Prices, _: bool) -> Columns:
    if not market.system.loss_tolerance_mw:
        return Columns()
    return Columns({"losses_mwh": schedule.loss_mw}, price_parts={"loss_usd_per_mwh": prices.loss})


LOSSES = ConstraintGroup(
    _add_losses,
    "losses above_tangent tangent_intercept",
    "loss_tangent",
    is_on=lambda gate: gate.tangent_slots,
    read=_read_losses,
    columns=_loss_columns,
)


def _add_network(b: Builder) -> None:
    network = b.system.network
    islands = membership(network.island, network.islands).toarray()
    # Herrero (A.2): thermal output + available renewables - curtailed = load - unserved
    # Ours holds in each island. It also counts storage, links, bids, backstop supply, surplus and
    # losses, which each group has added with `inject` or to `withdrawals`.
    b.equal("balance", b.injected(islands), sum(b.withdrawals))
    b.price("reference", "balance", lambda duals, _: duals[:, network.island])
    if len(b.monitored_lines):
        _add_flow_limits(b)


def _add_flow_limits(b: Builder) -> None:
    network, limits, monitored = b.system.network, b.system.flow_limits, b.monitored_lines
    count, price = len(monitored), b.system.overload_usd_per_mwh
    within = b.variable(
        "line_flow",
        count,
        lower=lambda problem: -limits.most_mw(monitored, problem.gate.window)[1],
        upper=lambda problem: limits.most_mw(monitored, problem.gate.window)[0],
    )
    beyond = b.slack("overload", count, price) - b.slack("reverse_overload", count, price)
    if steps := b.system.overload_steps:
        end_mw, usd_per_mwh = np.array(steps).T
        limit, step = np.divmod(np.arange(count * len(steps)), len(steps))
        forward, reverse = (
            b.slack(name, len(step), usd_per_mwh[step], np.diff(end_mw, prepend=0)[step])
            for name in ("overload_steps", "reverse_overload_steps")
        )
        beyond += b.total(limit, count, forward - reverse)
    weights, factors = limits.weights(monitored), limits.shift_factors(monitored)
    on_lines, on_links = weights[:, : len(network.lines)], weights[:, len(network.lines) :]
    flow = b.injected(factors) + (on_lines @ network.loop_flow_mw).repeat(b.periods)
    if on_links.nnz:
        flow += b.mix(on_links, b["link_flow"])
    # CAISO 4.6, on a DC network: -reverse limit <= shift factors * injections <= limit
    # Ours: the flow may pass a limit at the prices of overload. They rise, so steps fill in order.
    b.equal("line_flow", flow, within + beyond)
    b.price("congestion", "line_flow", lambda duals, _: factors.T @ duals)


def _read_flows(problem: StageProblem, value: Values, known: Fields) -> Fields:
    system, network = problem.market.system, problem.market.system.network
    given_up_mw, buses = known["unserved_mw"] + known["declined_mw"], len(network.buses)
    injection_mw = (
        spread(output_mw(known), system.provider_bus, buses)
        + spread(given_up_mw - problem.point_demand_mw, system.point_bus, buses)
        + network.link_injection @ value("link_flow")
        + known["virtual_mw"].sum(axis=0)
        + known["backstop_mw"]
        - known["surplus_mw"]
    )
    if len(network.costly_links):
        injection_mw -= network.link_loss_mw(value("link_flow"))
    line_mw = network.shift_factors @ injection_mw + network.loop_flow_mw
    return {
        "flow_mw": np.vstack([line_mw, value("link_flow")]),
        # Finite, as schedules are averaged over periods.
        "interface_limit_mw": network.interface_limit_mw(problem.gate.window).clip(max=1e30),
    }


NETWORK = ConstraintGroup(
    _add_network,
    "line_flow overload reverse_overload overload_steps reverse_overload_steps",
    "balance line_flow",
    read=_read_flows,
)
