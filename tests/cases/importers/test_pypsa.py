"""PyPSA networks, against PyPSA's own solution of them."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from pypsa_networks import solve

import gateclosure as gc

pytestmark = pytest.mark.filterwarnings("ignore:::pypsa", "error::gateclosure.DataWarning")

EXACT = gc.SolverOptions(gap=0)


def network(seed=0, step_minutes=60, periods=24):
    """A congested ring of two lines and a transformer, with a link, wind and a battery."""
    draw = np.random.default_rng(seed).uniform
    n = pypsa.Network(name="ring")
    n.set_snapshots(pd.date_range("2024-05-01", periods=periods, freq=f"{step_minutes}min"))
    n.snapshot_weightings = n.snapshot_weightings * step_minutes / 60
    n.add("Bus", ["a", "b", "c"], v_nom=[380, 380, 220])
    n.add("Line", "ab", bus0="a", bus1="b", x=40, s_nom=100, s_max_pu=0.7)
    n.add("Line", "cb", bus0="c", bus1="b", x=20, s_nom=200)
    n.add("Transformer", "ab", bus0="a", bus1="c", x=0.1, s_nom=250, tap_ratio=1.05)
    n.add("Link", "cable", bus0="a", bus1="b", p_nom=15, p_min_pu=-1)
    n.add("Load", "town", bus="b", p_set=draw(120, 300, periods))
    n.add("Load", "roofs", bus="c", p_set=draw(-20, 40, periods))
    n.add("Generator", "wind", bus="a", p_nom=120, p_max_pu=draw(0, 1, periods))
    ramps = {"ramp_limit_up": 0.15, "ramp_limit_down": 0.2}
    n.add(
        "Generator", "coal", bus="a", p_nom=250, p_min_pu=0.1, marginal_cost=21, p_init=60, **ramps
    )
    n.add("Generator", "gas", bus="c", p_nom=120, p_max_pu=0.9, marginal_cost=47)
    n.add("Generator", "oil", bus="b", p_nom=300, marginal_cost=113)
    battery = {"efficiency_store": 0.9, "efficiency_dispatch": 0.95, "state_of_charge_initial": 12}
    n.add("StorageUnit", "battery", bus="b", p_nom=10, max_hours=3, marginal_cost=2, **battery)
    return n


def test_cost_prices_and_flows_match():
    n = solve(network())
    cleared = gc.clear(gc.case_from_pypsa(n), solver=EXACT)
    assert cleared.cost_usd == pytest.approx(n.objective, rel=1e-8)
    assert cleared.prices.to_numpy() == pytest.approx(n.buses_t.marginal_price.to_numpy(), abs=1e-4)
    assert cleared.prices.std(axis=1).max() > 10, "the network is congested"
    assert cleared.flow_mw["ab (Line)"].max() == pytest.approx(70)


def test_commitment_cost_matches_at_half_hour_steps():
    n = network(seed=1, step_minutes=30, periods=16)
    unit = {"committable": True, "p_min_pu": 0.4, "start_up_cost": 170, "shut_down_cost": 30}
    n.add("Generator", "cc", bus="b", p_nom=90, marginal_cost=30, stand_by_cost=400, **unit)
    n.add("Generator", "ct", bus="b", p_nom=60, marginal_cost=160, min_up_time=4, **unit)
    times = {"min_up_time": 3, "min_down_time": 4, "up_time_before": 0, "down_time_before": 1}
    n.generators.loc["cc", list(times)] = list(times.values())
    n.generators.loc["cc", ["ramp_limit_start_up", "ramp_limit_shut_down"]] = 0.5, 0.6
    cleared = gc.clear(gc.case_from_pypsa(n), solver=EXACT)
    solve(n)
    assert cleared.cost_usd == pytest.approx(n.objective, rel=1e-8)
    status = n.generators_t.status[["cc", "ct"]].round().astype(bool)
    assert cleared.on[["cc", "ct"]].to_numpy().tolist() == status.to_numpy().tolist()
    assert status.nunique().tolist() == [2, 2], "each unit starts or stops"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A network, its netCDF file, and the case that is read from that file."""
    n, path = network(), tmp_path_factory.mktemp("pypsa") / "ring.nc"
    n.export_to_netcdf(path)
    return n, path, gc.load_case(path)


def test_a_netcdf_file_gives_the_same_case(saved, tmp_path):
    n, _, case = saved
    n.export_to_csv_folder(tmp_path / "ring")
    assert gc.case_from_pypsa(n) == case
    with pytest.raises(gc.InputError, match=r"open it with pypsa\.Network"):
        gc.load_case(tmp_path / "ring")
    assert not n.lines["x_pu_eff"].any(), "the user's network is left alone"


def test_a_damaged_netcdf_file_is_refused_or_reads_as_before(saved, tmp_path):
    _, file, case = saved
    whole = file.read_bytes()
    draw, refusals = np.random.default_rng(0), []
    for at in draw.integers(len(whole), size=6).tolist():
        path = tmp_path / f"{at}.nc"
        path.write_bytes(whole[:at] + draw.bytes(16) + whole[at + 16 :] * (at % 3 > 0))
        try:
            assert gc.load_case(path) == case
        except gc.InputError as error:
            refusals.append(path.name in str(error))
    assert refusals
    assert all(refusals)


def test_what_would_change_the_cost_is_refused_until_it_is_accepted(tmp_path):
    n = network()
    n.add("GlobalConstraint", "co2", sense=">=", constant=5)
    n.add("Generator", "new", bus="a", p_nom=5, p_nom_extendable=True, capital_cost=1, e_sum_min=9)
    n.add("Generator", "old", bus="a", p_nom=5, active=False)
    n.add("Generator", "moot", bus="a", p_nom=5, start_up_cost=7, min_up_time=3)
    n.add("Link", "lossy", bus0="a", bus1="b", bus2="c", p_nom=5, p_min_pu=-1, efficiency=0.9)
    n.add("StorageUnit", "pumps", bus="a", p_nom=5, inflow=np.arange(24.0))
    n.add("Store", "tank", bus="a", e_nom=5, e_min_pu=-1, standing_loss=0.1)
    n.snapshot_weightings["stores"] = np.arange(1.0, 25)
    n.export_to_netcdf(tmp_path / "ring.nc")
    with pytest.raises(gc.InputError, match=r"(?s)approximate=True.*--approximate") as refusal:
        gc.load_case(tmp_path / "ring.nc")
    with pytest.warns(gc.DataWarning, match="^Costs and prices will differ") as caught:
        case = gc.load_case(tmp_path / "ring.nc", approximate=True)
    assert case.source in [str(warning.message) for warning in caught]
    *losses, _, note = (line.strip() for line in case.source.splitlines()[1:])
    assert note == "inactive: old"
    assert [line.strip() for line in str(refusal.value).splitlines()[1:-1]] == losses
    assert set(losses) == {
        "snapshot weightings that are out of proportion, now in it: stores",
        "global constraints other than one cap on emissions: co2",
        "capacity expansion, now fixed at p_nom: new",
        "Generator e_sum_min: new",
        "the reverse flow of links with losses or a cost, which now bears them too: lossy",
        "Link bus2: lossy",
        "StorageUnit inflow: pumps",
        "standing losses outside 0 to 1, or of a level below zero, now none: tank",
    }


def test_what_cannot_be_a_case_is_refused(tmp_path):
    late = network()
    late.set_snapshots(late.snapshots[6:])
    with pytest.raises(gc.InputError, match="snapshots must begin at midnight"):
        gc.case_from_pypsa(late)
    for name, message in (("a.nc", "PyPSA cannot read it"), ("a.h5", r"is not a \.nc file")):
        (tmp_path / name).write_bytes(b"not a network")
        with pytest.raises(gc.InputError, match=message):
            gc.case_from_pypsa(tmp_path / name)
