"""The audit's own picture of the network, and of who is connected where."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gateclosure.cases.grid import BASE_MVA
from gateclosure.cases.profile import Floats
from gateclosure.iso.audit.offers import Columns
from gateclosure.iso.design.gates import Window
from gateclosure.iso.market.registry import Registry


def _excess_mw(rows: Columns, mw: Floats, window: Window) -> Floats:
    """How far the flows of links, or of interfaces, are beyond the limit in their direction."""
    back_mw = np.where(np.isnan(rows.reverse_limit_mw), rows.limit_mw, rows.reverse_limit_mw)
    forward_now, back_now = (
        rows.over(f"{way}_available_mw", window, np.inf, least=True)
        for way in ("forward", "reverse")
    )
    forward_mw, back_mw = forward_now.clip(max=rows.limit_mw), back_now.clip(max=back_mw)
    excess_mw: Floats = np.maximum(mw - forward_mw, -mw - back_mw)
    return excess_mw


class Grid:
    def __init__(self, registry: Registry) -> None:
        buses, lines, links = registry.network.buses, registry.network.lines, registry.network.links
        self.bus_names = [bus.name for bus in buses]
        self.branch_names = [each.name for each in lines] + [each.name for each in links]
        self.lines, self.is_line = Columns(lines), np.arange(len(self.branch_names)) < len(lines)
        self._links, self.link_names = Columns(links), [each.name for each in links]
        interfaces = registry.network.interfaces
        self._interfaces, self.interface_names = Columns(interfaces), [x.name for x in interfaces]
        branch = {name: row for row, name in enumerate(self.branch_names)}
        self._members = [
            [[branch[name] for name in names] for names in (x.branches, x.reversed_branches)]
            for x in interfaces
        ]
        # What each line would carry between equal angles.
        shift = np.pi / 180 * self.lines.phase_shift_degrees
        self.shifted_mw = -BASE_MVA * shift / self.lines.reactance_pu
        number = {name: row for row, name in enumerate(self.bus_names)}

        def at(names: list[str]) -> sparse.csr_array:
            """A column for each name, with a one in the row of that bus."""
            rows = np.array([number[name] for name in names], dtype=int)
            return sparse.csr_array(sparse.eye_array(len(buses), format="csc")[:, rows])

        points = [
            (load, bus, shares[bus] / sum(shares.values()))
            for load, shares in enumerate(registry.load_buses)
            for bus in sorted(shares)
            if shares[bus] > 0
        ]
        self.point_load = np.array([load for load, _, _ in points])
        self.point_names = [registry.load_names[load] for load in self.point_load]
        self.point_share = np.array([[share] for _, _, share in points])
        self.provider_names = [name for name, _, _ in registry.sites]
        providers, loads = at([s[2] for s in registry.sites]), at([p[1] for p in points])
        ends = at([b.from_bus for b in lines + links]) - at([b.to_bus for b in lines + links])
        # Times the providers' output, the load served and the flows: what is left at each bus.
        self.balance = sparse.hstack([providers, -loads, -ends], format="csr")

        # By product: the providers that may hold it, and the load points that it covers.
        self.eligible = np.zeros((len(registry.reserves), len(registry.sites), 1), dtype=bool)
        self.covered = np.zeros((len(registry.reserves), len(points)))
        for row, reserve in enumerate(registry.reserves):
            inside = {bus.name for bus in buses if bus.zone in (reserve.zones or [bus.zone])}
            named = set(reserve.eligible or registry.thermal_names)
            named |= set(registry.storage_names if reserve.includes_storage else ())
            self.eligible[row, :, 0] = [
                bus in inside and (name in named or technology in reserve.eligible)
                for name, technology, bus in registry.sites
            ]
            self.covered[row] = [bus in inside for _, bus, _ in points]

        ends = ends[:, : len(lines)]
        islands, island = connected_components(abs(ends) @ abs(ends).T)
        self.in_island = (island == np.arange(islands)[:, None]).astype(float)
        self.line_in_island = self.in_island @ abs(ends) / 2
        # Each island's first bus has an angle of zero.
        self._ends = ends[np.setdiff1d(np.arange(len(buses)), self.in_island.argmax(axis=1))]
        susceptance = 1 / self.lines.reactance_pu
        # Maps line flows to the part of each that no set of bus angles explains.
        loops = null_space(ends.toarray() * susceptance.T) if lines else np.zeros((0, 0))
        self.unexplained = loops @ loops.T

        self._emergency_mw = np.array([[b.emergency_limit_mw or b.limit_mw] for b in lines])
        self._outages, chosen = [], registry.contingencies
        for lost, line in enumerate(lines if chosen else ()):
            kept = np.arange(len(lines)) != lost
            if isinstance(chosen, tuple) and line.name not in chosen:
                continue
            if connected_components(abs(ends[:, kept]) @ abs(ends[:, kept]).T)[0] == islands:
                per_angle = sparse.diags_array(susceptance[:, 0] * kept) @ self._ends.T
                # Reactances that cancel out split the network too.
                with suppress(RuntimeError):
                    angles = splu(sparse.csc_array(self._ends @ per_angle))
                    self._outages += [(per_angle, angles, self.shifted_mw * kept[:, None])]

    def overload_mw(self, flow_mw: Floats) -> Floats:
        return np.maximum(np.abs(flow_mw[self.is_line]) - self.lines.limit_mw, 0)

    def link_excess_mw(self, flow_mw: Floats, window: Window) -> Floats:
        return _excess_mw(self._links, flow_mw[~self.is_line], window)

    def interface_overload_mw(self, flow_mw: Floats, window: Window) -> Floats:
        if not self._members:
            return flow_mw[:0]
        across_mw = [flow_mw[add].sum(0) - flow_mw[less].sum(0) for add, less in self._members]
        return _excess_mw(self._interfaces, np.array(across_mw), window).clip(0)

    def contingency_overload_mw(self, flow_mw: Floats) -> Floats:
        """By line and period, summed over a power flow of the network without each lost line."""
        line_mw = flow_mw[self.is_line]
        overload_mw, injected_mw = np.zeros_like(line_mw), self._ends @ line_mw
        for per_angle, angles, shifted_mw in self._outages:
            after_mw = per_angle @ angles.solve(injected_mw - self._ends @ shifted_mw) + shifted_mw
            overload_mw += np.maximum(np.abs(after_mw) - self._emergency_mw, 0)
        return overload_mw


_GRIDS: WeakKeyDictionary[Registry, Grid] = WeakKeyDictionary()


def grid_of(registry: Registry) -> Grid:
    return _GRIDS.get(registry) or _GRIDS.setdefault(registry, Grid(registry))


def contingency_overload_mw(registry: Registry, flow_mw: Floats) -> Floats:
    return grid_of(registry).contingency_overload_mw(flow_mw)
