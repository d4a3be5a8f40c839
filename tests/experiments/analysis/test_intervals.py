"""Coverage on made-up days whose mean is known to be zero."""

from functools import partial

import numpy as np
from pytest import approx, mark
from scipy import signal, stats

from gateclosure.experiments.analysis.intervals import describe, estimate, half_width, margins


def spells(rng, days):
    """Standard normal, with a correlation of 0.5 from day to day."""
    return signal.lfilter([np.sqrt(0.75)], [1, -0.5], rng.normal(size=days + 30))[30:]


def spiky(rng, days, share):
    """Standard normal, with lognormal spikes of 50 on average on this share of the days."""
    spikes = (rng.random(days) < share) * 50 * np.exp(rng.normal(size=days) - 0.5)
    return rng.normal(size=days) + spikes - 50 * share


KINDS = {
    "normal": lambda rng, days: rng.normal(size=days),
    "heavy tails": lambda rng, days: rng.standard_t(3, days),
    "spells": spells,
    "both": lambda rng, days: spells(rng, days) * np.abs(rng.standard_t(3, days)),
    "skewed spells": lambda rng, days: np.exp(spells(rng, days)) - np.exp(0.5),
    "lognormal": lambda rng, days: np.exp(2 * rng.normal(size=days)) - np.exp(2),
    "spikes on 5%": partial(spiky, share=0.05),
}


def coverage(kind, days, repeats=1000, over_days=True):
    rng = np.random.default_rng(days)
    samples = [KINDS[kind](rng, days) for _ in range(repeats)]
    reaches = np.array([margins(x, over_days=over_days) for x in samples])
    means = np.mean(samples, axis=1)
    return np.mean((means - reaches[:, 0] <= 0) & (means + reaches[:, 1] >= 0))


@mark.parametrize("kind", KINDS)
def test_nine_in_ten_intervals_or_more_hold_the_mean_at_60_days(kind):
    assert 0.89 <= coverage(kind, 60) <= 0.99


def test_days_taken_as_independent_would_not():
    assert coverage("spells", 120, over_days=False) < 0.85


def test_nine_days_give_no_interval_and_ten_that_agree_give_a_point():
    assert np.isnan(half_width(np.arange(9.0), over_days=True))
    assert half_width(np.full(10, 7.0), over_days=True) == approx(0, abs=1e-9)


def test_one_odd_day_gives_a_finite_interval_that_includes_zero():
    days = np.append(np.linspace(0, 0.01, 39), 4000)
    below, above = margins(days, over_days=True)
    assert 100 < below < above < 4000


def test_seeds_get_students_interval():
    seeds = np.array([1.0, 4, 2, 9])
    assert half_width(seeds) == approx(stats.t.ppf(0.975, 3) * stats.sem(seeds))


def test_the_top_days_are_those_on_the_means_side():
    found = describe(np.array([-90.0, 30] + [-1] * 18))
    assert (found["mean"], found["median"]) == approx((-3.9, -1))
    assert found["top_days_share"] == approx(90 / 78)
    assert found["days_needed"] == np.ceil(20 * ((found["high"] + 3.9) / 3.9) ** 2)


def test_rounding_error_is_not_told_from_zero():
    days_usd = np.full(20, 0.1 + 0.2 - 0.3)
    found = describe(days_usd)
    assert found["low"] <= 0 <= found["high"]
    assert estimate("gain", days_usd, over_days=True) == {"gain_usd": 0, "gain_ci_usd": 0}


if __name__ == "__main__":
    KINDS["spikes on 2%"] = partial(spiky, share=0.02)
    for name in KINDS:
        print(name, *(f"{coverage(name, days, 4000):.1%}" for days in (10, 30, 60, 120)))
