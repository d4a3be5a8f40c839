"""Whether a day with its forecast errors mirrored is worth more than another day.

It is if the two days' results are negatively correlated. The variance of a mean over the same
number of runs is then divided by 1 / (1 + correlation).
"""

from dataclasses import replace

import gateclosure as gc
from gateclosure.experiments.studies.answer import share_map

DAYS = 45


def mirrored(farm):
    mw = (2 * farm.forecast_mw.mw - farm.actual_mw.mw).clip(0, farm.capacity_mw)
    return replace(farm, actual_mw=gc.Profile(mw))


def main():
    asked = share_map()
    errors = {
        "real": {},
        "mirrored": {"case.renewables": list(map(mirrored, asked["case"].renewables))},
    }
    found = gc.compare(**asked | {"grid": {"errors": errors}}, days=DAYS, seeds=[1])
    usd = found.by_day.pivot(
        index="date", columns=["figure", "settlement", "treatment"], values="usd"
    )
    usd = usd.sort_index(axis=1)
    for figure in [
        ("saving", ""),
        ("gain", "two"),
        ("gain", "multi"),
        ("gain less two's", "multi"),
    ]:
        correlation = usd[figure].corr().iloc[0, 1]
        print(
            *figure,
            f"correlation {correlation:.2f}, variance cut {1 / (1 + correlation):.2f} times",
        )


if __name__ == "__main__":
    main()
