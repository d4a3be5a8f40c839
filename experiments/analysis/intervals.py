"""95% intervals for figures that are worked out from paired samples.

Days differ from textbook samples in two ways. Neighbouring days are alike, so the standard error
comes from the means of blocks of days. And a few extreme days, often all on one side, can make
most of a mean. A sample that is too low is then one that has met too few of them, and it also
looks too certain. So the interval is made longer on the side of the sample's most extreme day.
"""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy.special import stdtrit

from gateclosure.cases.profile import Floats

# Fewer days make fewer than four blocks.
FEWEST_DAYS = 10
# The long side allows for this many more days like the most extreme one. The figure was chosen on
# made-up samples; docs/reference/study-methods.md says how often the interval holds.
_UNSEEN_DAYS = 12
_TOP_SHARE = 0.05
_ROUNDING = 1e-6


def margins(
    samples: Floats, of_mean: Callable[[Floats], float] = float, *, over_days: bool = False
) -> tuple[float, float]:
    """How far the interval reaches below and above a function of the samples' mean.

    Days must be in order. Other samples, such as seeds, are independent and get Student's interval.
    Too few samples give NaN. So do seeds that change nothing, as they are one sample repeated.
    """
    count = len(samples)
    if count < (FEWEST_DAYS if over_days else 2):
        return np.nan, np.nan
    # The jackknife's pseudo-values, less their mean. For the mean itself they are the samples.
    without_each = np.array([of_mean(x) for x in (samples.sum(axis=0) - samples) / (count - 1)])
    effects = (count - 1) * (without_each.mean() - without_each)
    length = ceil(count ** (1 / 3) - 1e-9) if over_days else 1
    means = effects[(np.arange(count)[:, None] + np.arange(length)) % count].mean(axis=1)
    freedom = count / length - 1
    half = float(stdtrit(freedom, 0.975) * np.sqrt(np.mean(means**2) / freedom))
    if not over_days:
        return (half, half) if half >= _ROUNDING else (np.nan, np.nan)
    # It is positive if the highest day lies further from the mean than the lowest.
    lopsided = _UNSEEN_DAYS * (effects.max() + effects.min()) / count
    below, above = np.hypot(half, np.clip([-lopsided, lopsided], 0, None)).tolist()
    return below, above


def half_width(
    samples: Floats, of_mean: Callable[[Floats], float] = float, *, over_days: bool = False
) -> float:
    """The larger of the two `margins`, for a figure that is given as plus or minus."""
    return max(margins(samples, of_mean, over_days=over_days))


def _without_rounding(samples_usd: Floats) -> Floats:
    """The samples with rounding error set to zero, so that it does not pass for an effect."""
    return np.where(np.abs(samples_usd) < _ROUNDING, 0.0, samples_usd)


def estimate(name: str, samples_usd: Floats, *, over_days: bool = False) -> dict[str, float]:
    """The samples' mean and its larger margin, under the keys NAME_usd and NAME_ci_usd."""
    samples_usd = _without_rounding(samples_usd)
    half_usd = half_width(samples_usd, over_days=over_days)
    return {f"{name}_usd": float(samples_usd.mean()), f"{name}_ci_usd": half_usd}


def top_days(days: int) -> int:
    """How many days make up the largest 5% of a sample."""
    return ceil(_TOP_SHARE * days)


def describe(days_usd: Floats) -> dict[str, float]:
    """The mean, median and interval of daily amounts, and how much the largest days contribute.

    `days_needed` is the sample size at which the interval would exclude zero, if the mean held.
    """
    days_usd = _without_rounding(days_usd)
    mean, (below, above) = float(days_usd.mean()), margins(days_usd, over_days=True)
    top_usd = days_usd[np.argsort(-days_usd * np.sign(mean))][: top_days(len(days_usd))]
    is_zero, to_zero = abs(mean) < 0.005, below if mean > 0 else above
    return {
        "mean": mean,
        "median": float(np.median(days_usd)),
        "low": mean - below,
        "high": mean + above,
        "top_days_share": np.nan if is_zero else float(top_usd.sum() / days_usd.sum()),
        "days_needed": np.nan if is_zero else float(np.ceil(len(days_usd) * (to_zero / mean) ** 2)),
    }
