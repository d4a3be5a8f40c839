"""The DC network: islands, shift factors and interfaces."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gateclosure.cases.grid import BASE_MVA, Bus, Interface, Line, Link
from gateclosure.cases.profile import Floats, Ints
from gateclosure.common.errors import DataWarning, InputError, unknown_name
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.fleet import Series, column


def _limits_by_direction(rows: Sequence[Link | Interface]) -> tuple[Floats, Series, Series]:
    """The higher of each row's two ratings, and its limits over time: forward, then reverse."""
    forward_mw, reverse_mw = column(rows, "limit_mw"), column(rows, "reverse_limit_mw")
    reverse_mw = np.where(np.isnan(reverse_mw), forward_mw, reverse_mw)
    forward = Series(rows, "forward_available_mw", forward_mw)
    reverse = Series(rows, "reverse_available_mw", reverse_mw)
    return np.maximum(forward_mw, reverse_mw), forward, reverse


class Network:
    """The buses and branches, with their shift factors. Branches are the lines, then the links."""

    def __init__(
        self,
        buses: Sequence[Bus],
        lines: Sequence[Line],
        links: Sequence[Link],
        interfaces: Sequence[Interface],
        load_mw: Floats,
    ) -> None:
        self.buses, self.lines, self.links = tuple(buses), tuple(lines), tuple(links)
        self.interfaces = tuple(interfaces)
        # Stands for the network in a digest, as shift factors' last bits depend on the BLAS.
        self.fingerprint = (self.buses, self.lines, self.links, self.interfaces, load_mw)
        self._index = {bus.name: index for index, bus in enumerate(buses)}
        branches: list[Line | Link] = [*lines, *links]
        self.branch_names = [branch.name for branch in branches]
        self.limit_mw = column(branches, "limit_mw")
        link_mw, self.link_forward_mw, self.link_reverse_mw = _limits_by_direction(links)
        self.limit_mw[len(lines) :] = link_mw
        self._interface_limits = _limits_by_direction(interfaces)[1:]
        self.flow_names = self.branch_names + [interface.name for interface in interfaces]
        # By interface and branch.
        self.interface_signs = np.zeros((len(interfaces), len(branches)))
        for signs, interface in zip(self.interface_signs, interfaces, strict=True):
            signs += np.isin(self.branch_names, interface.branches)
            signs -= np.isin(self.branch_names, interface.reversed_branches)
        self.from_bus = self.indices(branch.from_bus for branch in branches)
        self.to_bus = self.indices(branch.to_bus for branch in branches)

        at_bus = np.eye(len(buses))
        leaves = at_bus[self.from_bus] - at_bus[self.to_bus]
        self.link_injection = -leaves[len(lines) :].T
        self.link_loss_share = 1 - column(links, "efficiency")
        self.hurdle_usd_per_mwh = column(links, "hurdle_usd_per_mwh")
        # The links whose direction matters, by their index among the links.
        self.costly_links = np.flatnonzero(self.link_loss_share + self.hurdle_usd_per_mwh)
        line_leaves = leaves[: len(lines)]
        adjacent = sparse.csr_array(np.abs(line_leaves).T @ np.abs(line_leaves))
        self.islands, self.island = connected_components(adjacent, directed=False)
        in_island = self.island[:, None] == np.arange(self.islands)
        weights = in_island * np.where(load_mw @ in_island > 0, load_mw[:, None], 1.0)
        # By bus and island: each bus's share of the reference, where losses are taken out.
        self.reference = weights / weights.sum(axis=0)
        self.shift_factors = self._shift_factors(line_leaves, load_mw)
        pushed_mw = -BASE_MVA * np.radians(column(lines, "phase_shift_degrees"))
        pushed_mw /= column(lines, "reactance_pu")
        # By line, as a column: what the phase shifters send round the loops with nothing injected.
        self.loop_flow_mw = (pushed_mw - self.shift_factors @ (pushed_mw @ line_leaves))[:, None]
        # By island and line: MW lost for each MW of flow, squared.
        line_in_island = in_island[self.from_bus[: len(lines)]].T
        self.loss_per_mw2 = line_in_island * column(lines, "resistance_pu") / BASE_MVA

    def indices(self, names: Iterable[str]) -> Ints:
        return np.array([self._index[name] for name in names], dtype=np.int64)

    def interface_limit_mw(self, window: Window) -> Floats:
        """By direction (forward, then reverse), interface and period."""
        return np.array([limit_mw.least(window) for limit_mw in self._interface_limits])

    def with_interfaces(self, branch_mw: Floats) -> Floats:
        """The flows of the branches and then of the interfaces, as in `flow_names`."""
        return np.vstack([branch_mw, self.interface_signs @ branch_mw])

    def link_loss_mw(self, link_mw: Floats) -> Floats:
        """By bus and period: what the links lose, at the end that receives."""
        lost_mw = self.link_loss_share[:, None] * link_mw
        ends = self.link_injection
        at_buses: Floats = (ends > 0) @ lost_mw.clip(0) - (ends < 0) @ lost_mw.clip(max=0)
        return at_buses

    def hurdle_usd_per_h(self, branch_mw: Floats) -> Floats:
        """By period: what the links' flows cost at their hurdle rates."""
        return self.hurdle_usd_per_mwh @ np.abs(branch_mw[len(self.lines) :])

    def loss_mw(self, flow_mw: Floats) -> Floats:
        """By island and period, for flows by line and period."""
        loss_mw: Floats = self.loss_per_mw2 @ flow_mw**2
        return loss_mw

    def loss_factors(self, flow_mw: Floats) -> Floats:
        """By bus and period: the MW lost for one more that is injected there."""
        per_mw = 2 * self.loss_per_mw2.sum(axis=0)[:, None] * flow_mw
        factors: Floats = self.shift_factors.T @ per_mw
        return factors

    def _shift_factors(self, leaves: Floats, load_mw: Floats) -> Floats:
        """Flow on each line per MW injected at a bus and taken out by its island's load.

        With load as the reference, no result depends on the choice of a reference bus.
        """
        flow_per_angle = leaves / column(self.lines, "reactance_pu")[:, None]
        susceptance = leaves.T @ flow_per_angle
        factors = np.zeros_like(leaves)
        for island in range(self.islands):
            buses = np.flatnonzero(self.island == island)
            rest = buses[1:]
            try:
                factors[:, rest] = np.linalg.solve(
                    susceptance[np.ix_(rest, rest)], flow_per_angle[:, rest].T
                ).T
            except np.linalg.LinAlgError:
                name = self.buses[buses[0]].name
                raise InputError(f"the reactances of bus {name!r}'s island cancel out") from None
            weights = load_mw[buses] if load_mw[buses].any() else np.ones(len(buses))
            factors[:, buses] -= (factors[:, buses] @ weights / weights.sum())[:, None]
        factors[np.abs(factors) < 1e-12] = 0
        return factors


class FlowLimits:
    """Each limit bounds a weighted sum of the branches' flows in the intact network.

    The lines' limits are numbered by state, then by line, and state 0 is the intact network. The
    interfaces' follow.
    """

    def __init__(self, network: Network, contingencies: bool | tuple[str, ...]) -> None:
        self._network, count = network, len(network.lines)
        self._names = names = network.branch_names[:count]
        if contingencies and not count:
            raise InputError("contingencies are outages of lines, and the case has none")
        chosen = contingencies if isinstance(contingencies, tuple) else names * bool(contingencies)
        for name in sorted(set(chosen) - set(names)):
            raise InputError(f"contingencies: {unknown_name('line', name, names)}")
        out = np.flatnonzero(np.isin(names, chosen))
        factors = network.shift_factors
        transfer = factors[:, network.from_bus[out]] - factors[:, network.to_bus[out]]
        elsewhere = 1 - transfer[out, np.arange(len(out))]
        splits = np.abs(elsewhere) < 1e-8
        if splits.any():
            skipped = ", ".join(repr(names[line]) for line in out[splits])
            message = f"skipping the contingencies that would split the network: {skipped}"
            warnings.warn(message, DataWarning, stacklevel=2)
        self.outages = self.fingerprint = out[~splits]
        # By state and line: the share of the lost line's flow that moves there.
        self._moved = np.vstack([np.zeros(count), (transfer[:, ~splits] / elsewhere[~splits]).T])
        self._moved[1 + np.arange(len(self.outages)), self.outages] = -1
        self._lost = np.append(0, self.outages)
        emergency_mw = [line.emergency_limit_mw or line.limit_mw for line in network.lines]
        # By state and line.
        self.limit_mw = np.array([network.limit_mw[:count], *[emergency_mw] * len(self.outages)])
        self.interfaces = self.limit_mw.size + np.arange(len(network.interfaces))
        self.count = self.limit_mw.size + len(self.interfaces)
        self.can_bind = bool(network.interfaces) or bool(np.isfinite(self.limit_mw).any())

    def flow_mw(self, branch_mw: Floats) -> Floats:
        """By state, line and period. Nothing is redispatched after an outage."""
        intact_mw = branch_mw[: len(self._names)]
        if not len(self.outages):
            return intact_mw[None]
        flow_mw: Floats = intact_mw + self._moved[..., None] * intact_mw[self._lost, None]
        return flow_mw

    def each_overload_mw(self, branch_mw: Floats) -> Floats:
        """By contingency, line and period."""
        beyond_mw: Floats = np.abs(self.flow_mw(branch_mw)[1:]) - self.limit_mw[1:, :, None]
        return beyond_mw.clip(0)

    def overload_mw(self, branch_mw: Floats) -> Floats:
        """By line and period, after the worst contingency."""
        overload_mw: Floats = self.each_overload_mw(branch_mw).max(axis=0, initial=0)
        return overload_mw

    def weights(self, limits: Ints) -> sparse.csr_array:
        """By limit and branch. Here and below, `limits` are in rising order."""
        of_lines, of_interfaces = self._split(limits)
        state, line = np.divmod(of_lines, max(len(self._names), 1))
        branch = sparse.eye_array(len(self._network.branch_names), format="csr")
        moved = sparse.diags_array(self._moved[state, line]) @ branch[self._lost[state]]
        signs = sparse.csr_array(self._network.interface_signs[of_interfaces])
        return sparse.csr_array(sparse.vstack([branch[line] + moved, signs]))

    def shift_factors(self, limits: Ints) -> Floats:
        factors: Floats = self.weights(limits)[:, : len(self._names)] @ self._network.shift_factors
        factors[np.abs(factors) < 1e-12] = 0
        return factors

    def most_mw(self, limits: Ints, window: Window) -> Floats:
        """By direction (forward, then reverse), limit and period."""
        of_lines, of_interfaces = self._split(limits)
        line_mw = np.tile(self.limit_mw.ravel()[of_lines, None], (2, 1, window.periods))
        interface_mw = self._network.interface_limit_mw(window)[:, of_interfaces]
        return np.concatenate([line_mw, interface_mw], axis=1)

    def label(self, limit: int) -> str:
        if limit >= self.limit_mw.size:
            return f"interface {self._network.interfaces[limit - self.limit_mw.size].name!r}"
        state, line = divmod(limit, len(self._names))
        after = f", after the loss of {self._names[self._lost[state]]!r}," if state else ""
        return f"line {self._names[line]!r}{after}"

    def _split(self, limits: Ints) -> tuple[Ints, Ints]:
        """The limits of lines, and the interfaces that the others belong to."""
        is_line = limits < self.limit_mw.size
        return limits[is_line], limits[~is_line] - self.limit_mw.size
