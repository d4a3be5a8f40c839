"""Reads a PyPSA network as a case. Its generators and storage are in resources.py.

The step is the longest of 5, 15, 30 and 60 minutes that fits every snapshot. A snapshot's
`objective` weighting over its length is its weight. A `stores` weighting that is a steady multiple
of the lengths divides stored MWh, and `generators` scales `e_sum_max` and a carbon cap likewise.

A line takes the lower of the limits from `s_nom` and `v_ang_max`, and as in PyPSA its resistance
sets the flows where the carrier is not AC. Flow that a link must carry becomes the load "NAME
intake" and an injection. An infinite capacity becomes twice what the rest of the network could use.

Of PyPSA's files only netCDF is opened, because HDF5 can hold code and PyPSA can drop whole series
from an edited CSV folder.
"""

from math import inf, radians
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from gateclosure.cases.case import Case
from gateclosure.cases.grid import BASE_MVA, Bus, Line, Link
from gateclosure.cases.importers.draft import check_blocks
from gateclosure.cases.importers.pypsa.assets import Asset, NetworkImport, varies
from gateclosure.cases.importers.pypsa.resources import resource
from gateclosure.common.errors import InputError, import_extra
from gateclosure.common.files import check_file
from gateclosure.common.limits import MAX_BUSES, MAX_SERIES_BYTES, check_count

# Those that are read, and those that have no bearing on a linear dispatch.
_KNOWN_COMPONENTS = (
    *("Bus", "Generator", "Load", "StorageUnit", "Store", "Line", "Transformer", "Link"),
    "GlobalConstraint",
    *("Carrier", "LineType", "TransformerType", "Shape", "SubNetwork", "ShuntImpedance"),
)
# Of the least impedance in its island: what a branch with none is given.
_NEXT_TO_NOTHING = 1e-6


def case_from_pypsa(network: Any, *, blocks: int = 10, approximate: bool = False) -> Case:
    """Reads a PyPSA network as a case.

    The import is exact, apart from quadratic costs, or it is refused. A `DataWarning` lists
    whatever was recast or approximated.

    Args:
        network: A `pypsa.Network`, or the path of its netCDF file.
        blocks: How many equal blocks a quadratic cost becomes. Default 10.
        approximate: Whether to accept a case whose costs and prices could differ from PyPSA's,
            because it holds something that we cannot. Default false, which refuses such a case.

    Raises:
        InputError: If the case cannot be read, or not exactly. The message lists each cause.
    """
    check_blocks(blocks)
    pypsa = import_extra("pypsa", "pypsa")
    if isinstance(network, str | Path):
        network = _open(pypsa, Path(network))
    elif isinstance(network, pypsa.Network):
        network = _copy(network)
    else:
        raise InputError(f"expected a pypsa.Network or a path, not {type(network).__name__}")
    origin = f"the PyPSA network {network.name!r}"
    if network.has_scenarios or network.has_investment_periods:
        raise InputError(f"{origin} has scenarios or investment periods; import one of them")
    check_count(origin, len(network.buses), MAX_BUSES, "buses")
    into = NetworkImport(network, origin)
    try:
        network.calculate_dependent_values()
    except (KeyError, ValueError) as error:
        raise InputError(f"{origin}: PyPSA cannot work out its impedances ({error})") from None

    carriers = network.buses["carrier"]
    into.tables["buses"] = [Bus(name=name) for name in carriers.index]
    if len(others := carriers.index[~carriers.isin(["AC", "DC"])]):
        into.note("buses of other carriers, now treated as electricity", *others)
    for component in network.components.values():
        if component.name not in _KNOWN_COMPONENTS and len(component.static):
            into.lose(f"every {component.name}", *component.static.index)

    # PyPSA keeps a set of names for each kind of component.
    for asset in into.assets("Generator", "StorageUnit", "Load", "Store"):
        if asset.kind == "Load":
            into.add_demand(asset.name, asset.fixed("bus"), -asset.fixed("sign") * asset["p_set"])
        else:
            into.add(resource(into, asset, blocks))
    islands = _islands(network)
    # PyPSA's base is 1 MVA. Only a phase shift makes the base matter.
    has_shifts = network.get_switchable_as_dense("Transformer", "phase_shift").any(axis=None)
    for asset in into.assets("Line", "Transformer", "Link"):
        if asset.kind == "Link":
            into.add(_link(into, asset))
        else:
            into.add(_line(asset, islands[asset.fixed("bus0")], BASE_MVA if has_shifts else 1.0))
    if not into.tables["loads"] and len(carriers):
        # A case needs a load, and PyPSA does not.
        into.add_demand("no load", carriers.index[0], np.zeros(len(network.snapshots)))
    cap_t = inf
    if into.carbon_cap is not None and any(x.co2_t_per_mwh for x in into.tables["thermal_units"]):
        cap_t = float(into.carbon_cap["constant"]) / into.times("generators", into.weights)
    fields = {"start": into.start, "carbon_cap_t": cap_t, "period_weights": into.period_weights}
    return into.finish(approximate=approximate, name=network.name or "case", **fields)


def _copy(network: Any) -> Any:
    """PyPSA will not copy a network while a solver's model hangs on it."""
    model = network._model
    try:
        network._model = None
        return network.copy()
    finally:
        network._model = model


def _open(pypsa: Any, path: Path) -> Any:
    # An HDF5 file may hold pickled code. From a CSV file saved with semicolons, or with a name
    # in another case, PyPSA drops whole series and goes on.
    if path.suffix.lower() != ".nc":
        raise InputError(
            f"{path}: is not a .nc file; open it with pypsa.Network, check it, and pass that to "
            "case_from_pypsa or save it with export_to_netcdf"
        )
    check_file(path, MAX_SERIES_BYTES)
    try:
        # Otherwise PyPSA looks online for a newer version of itself.
        with pypsa.option_context("general.allow_network_requests", False):
            return pypsa.Network(path)
    except Exception as error:  # PyPSA passes on whatever its parsers raise.
        raise InputError(f"{path}: PyPSA cannot read it ({error!r:.200})") from error


class _Island(NamedTuple):
    """Buses that lines and transformers join."""

    # What sets PyPSA's flows: reactance where the first bus is AC, and otherwise resistance.
    impedance: str
    # The smallest that is not zero, or zero if all are.
    least_pu: float
    has_loops: bool


def _islands(network: Any) -> dict[str, _Island]:
    graph: Any = nx.MultiGraph()
    for table in (network.lines, network.transformers):
        for row in table[table["active"]].itertuples():
            graph.add_edge(row.bus0, row.bus1, x_pu_eff=row.x_pu_eff, r_pu_eff=row.r_pu_eff)
    islands: dict[str, _Island] = {}
    carriers = network.buses["carrier"]
    for buses in nx.connected_components(graph):
        is_ac = next(iter(carriers[carriers.index.isin(buses)]), "AC") == "AC"
        impedance = "x_pu_eff" if is_ac else "r_pu_eff"
        each_pu = [abs(pu) for *_, pu in graph.edges(buses, data=impedance)]
        least_pu = min(filter(None, each_pu), default=0.0)
        islands |= dict.fromkeys(buses, _Island(impedance, least_pu, len(each_pu) >= len(buses)))
    return islands


def _ends(asset: Asset) -> dict[str, Any]:
    return {"name": asset.name, "from_bus": asset.fixed("bus0"), "to_bus": asset.fixed("bus1")}


def _line(asset: Asset, island: _Island, base_mva: float) -> Line | None:
    rating_mw, share = asset.rating("s_nom"), asset.steady("s_max_pu")
    if not rating_mw or not share:
        # In a loop, PyPSA would still tie its buses' angles together.
        asset.leave_out("lines and transformers of 0 MW", matters=island.has_loops)
        return None
    shift_degrees = asset.steady("phase_shift") if asset.kind == "Transformer" else 0.0
    limit_mw = min(rating_mw * share, _angle_limit_mw(asset, shift_degrees))
    if not (impedance_pu := asset.fixed(island.impedance)):
        impedance_pu = asset.fixed("x_pu_eff") or 1 / BASE_MVA
        # Without a loop, any value gives the same flows.
        if island.has_loops and island.least_pu:
            asset.lose(f"{island.impedance} of 0, now next to nothing")
            impedance_pu = _NEXT_TO_NOTHING * island.least_pu
        elif island.has_loops:
            asset.lose(f"loops with no {island.impedance}, now with their reactances or equal ones")
    return Line(
        **_ends(asset),
        reactance_pu=impedance_pu * base_mva,
        limit_mw=limit_mw,
        phase_shift_degrees=shift_degrees,
    )


def _angle_limit_mw(asset: Asset, shift_degrees: float) -> float:
    most_degrees, reactance_pu = asset.fixed("v_ang_max"), asset.fixed("x_pu_eff")
    is_ac = asset.kind == "Transformer" or asset.fixed("carrier") == "AC"
    if not (is_ac and reactance_pu and np.isfinite(most_degrees)):
        return inf
    if shift_degrees or reactance_pu < 0 or most_degrees <= 0:
        asset.lose(f"{asset.kind} v_ang_max")
        return inf
    return radians(most_degrees) / float(reactance_pu)


def _link(into: NetworkImport, asset: Asset) -> Link:
    least_mw, most_mw = asset.limits_mw(asset.rating("p_nom"))
    efficiency, ends = asset["efficiency"], _ends(asset)
    usd_per_mwh = asset.steady("marginal_cost")
    if asset.fixed("committable"):
        asset.lose("the commitment of links")
    elif (forced_mw := np.clip(0, least_mw, most_mw)).any():
        into.add_demand(f"{asset.name} intake", ends["from_bus"], forced_mw)
        into.add_demand(f"{asset.name} delivery", ends["to_bus"], -forced_mw * efficiency)
        asset.note("flow that a link must carry, now a load and an injection beside it")
        if usd_per_mwh:
            asset.lose("the cost of flow that a link must carry")
        least_mw, most_mw = least_mw - forced_mw, most_mw - forced_mw
    forward_mw, reverse_mw = most_mw.clip(0) + 0.0, (-least_mw).clip(0) + 0.0
    share = asset.steady("efficiency") if (forward_mw + reverse_mw).any() else 1.0
    if not 0 < share <= 1 or usd_per_mwh < 0:
        asset.lose("links that gain energy, deliver none or are paid to flow, now plain ones")
        share, usd_per_mwh = 1.0, 0.0
    elif reverse_mw.any() and (share < 1 or usd_per_mwh):
        # PyPSA's flow is one signed variable, so in reverse it gains energy and earns its cost.
        asset.lose("the reverse flow of links with losses or a cost, which now bears them too")
    limit_mw, reverse_limit_mw = float(forward_mw.max()), float(reverse_mw.max())
    return Link(
        **ends,
        limit_mw=limit_mw,
        reverse_limit_mw=None if reverse_limit_mw == limit_mw else reverse_limit_mw,
        forward_available_mw=into.profile(forward_mw) if varies(forward_mw) else None,
        reverse_available_mw=into.profile(reverse_mw) if varies(reverse_mw) else None,
        efficiency=share,
        hurdle_usd_per_mwh=usd_per_mwh,
    )
