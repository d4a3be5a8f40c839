"""How often the 95% intervals hold the mean of real daily results, resampled in spells.

Usage: interval_coverage.py BY_DAY.csv, a `by_day` table of a comparison with many days.
"""

import sys

import numpy as np
import pandas as pd

from gateclosure.experiments.analysis.intervals import margins

FIGURES = ["saving", "gain", "gain less two's"]
SPELL_DAYS, REPEATS = 3, 2000


def coverage(usd, days, rng):
    spells = usd[: len(usd) // SPELL_DAYS * SPELL_DAYS].reshape(-1, SPELL_DAYS)
    held = 0
    for _ in range(REPEATS):
        sample = rng.choice(spells, days // SPELL_DAYS).ravel()
        below, above = margins(sample, over_days=True)
        held += -below <= spells.mean() - sample.mean() <= above
    return held / REPEATS


def main(path):
    table, rng = pd.read_csv(path).query("figure in @FIGURES"), np.random.default_rng(0)
    each = table.groupby(["treatment", "figure", "settlement"], dropna=False)["usd"]
    # The saving is the same under every rule.
    series = {tuple(usd.round(2)): usd.to_numpy() for _, usd in each if usd.std() > 0.01}
    for days in (12, 30, 60):
        shares = [coverage(usd, days, rng) for usd in series.values()]
        print(
            f"{days} days, {len(shares)} series: least {min(shares):.0%}, "
            f"mean {np.mean(shares):.0%}, {sum(x < 0.9 for x in shares)} under 90%"
        )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
