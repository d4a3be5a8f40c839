"""The path that large stages take, forced on small ones and held to the plain path's answers."""

from dataclasses import replace

import numpy as np
from builders import DAY_AHEAD, case, design, unit
from pytest import approx, fixture, mark, raises
from random_systems import random_case

import gateclosure as gc
from gateclosure.iso.clearing import engine as clearing
from gateclosure.iso.solver.highs import Highs

EIGHT_HOURS = replace(DAY_AHEAD, horizon_h=8)


@fixture
def sifted(monkeypatch):
    """Each sifted relaxation, beside the same LP solved whole."""
    pairs, sift = [], clearing.sift

    def recording(compiled, problem, program, *rest):
        found = sift(compiled, problem, program, *rest)
        pairs.append((program, found and found[0], Highs().solve(program.relaxed())))
        return found

    monkeypatch.setattr(clearing, "_LARGE_COLUMNS", 0)
    monkeypatch.setattr(clearing, "sift", recording)
    return pairs


@mark.parametrize("seed", range(12))
def test_sifting_gives_the_plain_paths_cost_and_unique_prices(sifted, seed):
    system, stages = random_case(np.random.default_rng(seed), 8, 60), design(first=EIGHT_HOURS)
    fast = gc.clear(system, stages)
    plain = gc.clear(system, stages, solver=gc.SolverOptions(cvxpy_solver="HIGHS"))
    assert fast.audit_violations == ()
    assert fast.cost_usd == approx(plain.cost_usd, rel=1e-8)
    if fast.on.equals(plain.on):
        unique = fast.price_is_unique.to_numpy()
        assert fast.prices.to_numpy()[unique] == approx(plain.prices.to_numpy()[unique], abs=1e-4)

    assert sifted
    for program, relaxation, whole in sifted:
        assert (relaxation.objective, relaxation.bound) == approx((whole.objective,) * 2, rel=1e-8)
        activity = program.matrix @ relaxation.x
        assert np.maximum(program.row_lower - activity, activity - program.row_upper).max() < 1e-5


def test_an_infeasible_stage_is_still_explained(sifted):
    stages = design(lost_load_usd_per_mwh=np.inf)
    with raises(gc.InputError, match="50"):
        gc.clear(case([unit("A", 20, min_mw=10)], [50, 150]), stages)
    assert [relaxation for _, relaxation, _ in sifted] == [None]
