"""The answer's script, whose analysis is checked on the market with a closed form."""

import linear_market
from linear_market import EARLY, NEVER, B, linear_case
from pytest import approx, mark, raises

import gateclosure as gc
from gateclosure.experiments.studies import answer


def test_the_formula_predicts_what_is_measured(tmp_path, monkeypatch):
    rivals = {"none": [], "all": ["B"]}
    names = {"MOVER": "A", "RIVALS": rivals, "GATES": ("intraday",), "EARLY": EARLY}
    for name, value in (names | {"UPLIFT": {"bounded": {}}}).items():
        monkeypatch.setattr(answer, name, value)
    asked = answer.timing() | {"baseline": {"policies": {"wind": NEVER}}}
    case = linear_case(2 * [(-40, -40), (40, 40)], [20, 20, -20, -20])
    found = gc.compare(case, linear_market.DESIGN, **asked, days=4, out=tmp_path, workers=1)
    predicted = answer.formula(found, tmp_path)
    assert predicted["usd_per_mwh_per_mw"].tolist() == approx([B, B])
    measured = found.answer.query('figure == "gain less two\'s, energy"')["mean"].tolist()
    assert measured == approx([B * 1600, 0], abs=0.005)
    assert predicted["mean"].tolist() == approx([B * 1600, 0], abs=0.005)
    # A sample's covariance is divided by one hour fewer than it has.
    assert (predicted["predicted_usd"] * 95 / 96).tolist() == approx(measured, abs=0.005)


@mark.parametrize(("part", "cleared"), [("every-run", 1), ("hedging", 2)])
def test_a_part_gets_as_far_as_its_runs(part, cleared, tmp_path, monkeypatch):
    def stop(self, runner, runs):
        assert len({run.key.name for _, run in runs}) == cleared
        raise KeyboardInterrupt

    monkeypatch.setattr("gateclosure.experiments.timing.experiment.Experiment.compute", stop)
    with raises(KeyboardInterrupt):
        answer.main(tmp_path, parts=[part], days=1)
