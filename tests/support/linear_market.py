"""A market in which the gain from correcting is known in closed form.

In the hour from noon, supply has the slope A at the intraday gate and B in real time. A farm whose
news has the variance v, and the covariance c with the news of the rivals who stay silent, expects:
(B - A) v under two-settlement, B c more under multi-settlement, and a saving of (B - A)(v/2 + c).
"""

import numpy as np

import gateclosure as gc

A, B = 0.1, 0.4
DESIGN = gc.Design(
    name="linear",
    gap=0,
    stages=[
        gc.Stage(name="day-ahead", gate_h=-12, delay_h=12),
        gc.Stage(name="intraday", gate_h=6),
        gc.Stage(name="real-time", real_time=True, may_commit=False, may_decommit=False),
    ],
)
EARLY, NEVER = gc.UpdateFrom("intraday"), gc.UpdateFrom("never")


def linear_case(news_mw, surprise_mw=0):
    """`news_mw` has a row for each day and a column for each farm. Only A has a surprise."""
    news_mw = np.array(news_mw, dtype=float)
    days = np.arange(len(news_mw))
    units = [
        gc.ThermalUnit(
            name=f"slow-{k}",
            min_mw=10,
            max_mw=10,
            energy_usd_per_mwh=100 + 4 / 3 * (k - 5.5),
            notice_h=2,
        )
        for k in range(12)
    ]
    blocks = [(10 * (k + 1), 100 + 4 * (k - 20)) for k in range(41)]
    units.append(
        gc.ThermalUnit(name="flexible", max_mw=410, must_run=True, energy_usd_per_mwh=blocks)
    )
    farms = []
    for name, own_mw in zip("AB", news_mw.T, strict=True):
        actual_mw = np.full((len(days), 24), 100.0)
        actual_mw[:, 12] += own_mw + (name == "A") * np.array(surprise_mw)
        farms.append(
            gc.Renewable(
                name=name,
                capacity_mw=200,
                forecast_mw=[100] * actual_mw.size,
                actual_mw=actual_mw.ravel(),
                vintages=gc.Vintages(24 * days + 4, 24 * days + 12, 100 + own_mw),
            )
        )
    load = gc.Load(name="Town", forecast_mw=[465] * 24 * len(days))
    return gc.Case(thermal_units=units, renewables=farms, loads=[load])
