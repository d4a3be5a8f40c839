"""Reads a year of NYgrid's files and of gas prices into hourly tables, and reports the gaps."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gateclosure as gc

# By letter, as the price file names them.
ZONES = {
    "A": "WEST",
    "B": "GENESE",
    "C": "CENTRL",
    "D": "NORTH",
    "E": "MHK VL",
    "F": "CAPITL",
    "G": "HUD VL",
    "H": "MILLWD",
    "I": "DUNWOD",
    "J": "N.Y.C.",
    "K": "LONGIL",
}
THERMAL_FUELS = ["Dual Fuel", "Natural Gas", "Other Fossil Fuels"]
GAS_BY_ZONE = dict.fromkeys("ABCDE", "NG_A2E") | dict.fromkeys("FGHI", "NG_F2I")
GAS_BY_ZONE |= {"J": "NG_J", "K": "NG_K"}
NO_LIMIT_MW = 9999

_REACTORS = {
    "B": ["GinnaGen"],
    "C": ["FitzPatrickGen", "NineMilePoint1Gen", "NineMilePoint2Gen"],
    "H": ["IndianPoint2Gen", "IndianPoint3Gen"],
}
_OTHER_FUEL_PRICES = ("FO2_UPNY", "FO2_DSNY", "FO6_UPNY", "FO6_DSNY", "coal_NY")
_UNIT_LABELS = ("NYISOName", "Zone", "UnitType", "FuelType")
_UNIT_FIGURES = ("maxPower", "minPower", "maxRamp60", "HeatRateLM_1", "HeatRateLM_0")
_CAPACITIES = ("Pg Hydro Cap", "Pg Wind Cap", "Pg Other Cap")
_TIME_FORMS = ["%Y-%m", "%b-%y"] + [
    date + time
    for date in ("%m/%d/%Y", "%Y-%m-%d", "%d-%b-%Y")
    for time in (" %H:%M:%S", " %H:%M", "")
]
# A longer gap is not bridged by a straight line.
_SHORT_GAP_STEPS = 3
_MOST_BLANK_SHARE = 0.1
# Zones A to E buy at hubs in Pennsylvania's gas fields. The rest lie beyond the pipelines' limits,
# and burn most of the gas that New York's mean price is taken over.
_DELIVERED_GAS = dict.fromkeys(GAS_BY_ZONE.values(), "new_york_usd_per_mcf")
_DELIVERED_GAS["NG_A2E"] = "pennsylvania_usd_per_mcf"
_MMBTU_PER_MCF = 1.036
# No weekend or holiday stops the trade in gas for longer.
_OLDEST_TRADE = pd.Timedelta(days=6)


class Records:
    """NYgrid's data, all but the prices, over the days of a year that its load file has.

    The gas prices are those of the folder `fuel`, if that is given. Every table but `units` and
    `capacity_mw` has a row an hour.
    """

    def __init__(self, folder: Path, year: int, fuel: Path | None = None) -> None:
        file = _file(folder, f"loadHourly_{year}")
        load_mw = _series(file, ["Load"], "ZoneName")["Load"].unstack()
        days = pd.DatetimeIndex(load_mw.index).normalize()
        if (days := days[days.year == year]).empty:
            raise gc.InputError(f"{file}: has no hour of {year}")
        self.hours = hours = pd.date_range(days[0], days[-1] + pd.Timedelta(hours=23), freq="h")
        self.load_mw = _whole(load_mw.reindex(hours, columns=[*ZONES.values()]), file)

        file = _file(folder, f"fuelmixHourly_{year}")
        output_mw = _series(file, ["GenMW"], "FuelCategory")["GenMW"].unstack()
        fuels = [*THERMAL_FUELS, "Hydro", "Nuclear", "Other Renewables", "Wind"]
        self.output_mw = _whole(output_mw.reindex(hours, columns=fuels), file).clip(lower=0)

        # The flows within the state keep their blanks.
        file = _file(folder, f"interflowHourly_{year}")
        posted = _series(file, ["FlowMWH", "PositiveLimitMWH", "NegativeLimitMWH"], "InterfaceName")
        flow_mw, *limits_mw = (column.unstack() for _, column in posted.items())
        is_tie = flow_mw.columns.str.startswith("SCH")
        self.import_mw = _zero_if_absent(flow_mw.loc[:, is_tie].reindex(hours), file)
        self.flow_mw = flow_mw.loc[:, ~is_tie].reindex(hours)
        forward_mw, reverse_mw = (mw.loc[:, ~is_tie].dropna(axis=1, how="all") for mw in limits_mw)
        self.forward_limit_mw = _held(forward_mw, hours, file)
        self.reverse_limit_mw = -_held(reverse_mw, hours, file)

        file = _file(folder, f"nuclearGenDaily_{year}")
        daily_mw = _series(file).reindex(hours[::24], columns=np.concatenate([*_REACTORS.values()]))
        each_mw = _zero_if_absent(daily_mw, file).reindex(hours, method="ffill")
        self.reactor_mw = pd.DataFrame({at: each_mw[x].sum(axis=1) for at, x in _REACTORS.items()})

        file = _file(folder, f"hydroGenMonthly_{year}")
        dam_mwh = _series(file, ["rmnGen", "stlGen"])
        month_h = 24 * pd.DatetimeIndex(dam_mwh.index).days_in_month
        self.dam_mw = _held(dam_mwh.div(month_h, axis=0), hours, file)

        file = _file(folder, f"fuelPriceWeekly_{year}")
        weekly_usd = _series(file, [*_DELIVERED_GAS, *_OTHER_FUEL_PRICES])
        self.fuel_usd_per_mmbtu = _held(weekly_usd, hours, file)
        if fuel is not None:
            self.fuel_usd_per_mmbtu[[*_DELIVERED_GAS]] = read_gas(fuel, hours)

        file = _file(folder, "RenewableGen")
        self.capacity_mw = _read(file, ["Zone"], _CAPACITIES).groupby("Zone").sum()

        # NYgrid publishes the fleet of 2019 alone.
        if not (file := _file(folder, f"genParamAll_{year}")).exists():
            file = _file(folder, "genParamAll_2019")
        self.units = _read(file, _UNIT_LABELS, _UNIT_FIGURES)
        for _, cells in self.units.items():
            _refuse(file, cells[cells.isna()], "given")
        _refuse(file, self.units["Zone"][~self.units["Zone"].isin(ZONES)], "a zone's letter")


def read_gas(folder: Path, hours: pd.DatetimeIndex) -> pd.DataFrame:
    """The $/MMBtu by hour and group of zones, which are constant within a day.

    They follow Henry Hub, scaled so that a month's mean is the price that power plants paid.
    """
    months = hours.to_period("M").unique()
    days = pd.date_range(months[0].start_time, months[-1].end_time)
    hub_file = folder / f"henry-hub-daily-{hours[0].year}.csv"
    hub = _gas_prices(hub_file, "Date", ["Price"])
    _say(hub_file, hub.isna(), "count as days without trade")
    traded = hub["Price"].dropna()
    # Gas is traded for the next day. The days before the file's first take its first price.
    hub_usd = traded.shift(freq="D").reindex(days, method="ffill", tolerance=_OLDEST_TRADE)
    hub_usd = hub_usd.fillna(traded.head(1).reindex(days, method="bfill", tolerance=_OLDEST_TRADE))
    for day in days[hub_usd.isna()]:
        raise gc.InputError(f"{hub_file}: has no price in the six days before {day.date()}")

    plant_file = folder / f"power-plant-gas-{hours[0].year}.csv"
    paid = _gas_prices(plant_file, "month", [*dict.fromkeys(_DELIVERED_GAS.values())])
    paid = paid.reindex(days.to_period("M").to_timestamp()).set_axis(days)
    for day, state in np.argwhere(paid.isna()):
        raise gc.InputError(f"{plant_file}: has no {paid.columns[state]} for {days[day]:%Y-%m}")
    shape = hub_usd / hub_usd.groupby(days.month).transform("mean")
    gas_usd = {zones: shape * paid[state] for zones, state in _DELIVERED_GAS.items()}
    return pd.DataFrame(gas_usd).reindex(hours, method="ffill") / _MMBTU_PER_MCF


def _gas_prices(path: Path, time: str, columns: list[str]) -> pd.DataFrame:
    table = _read(path, [time], columns)
    times = _times(path, table[time])
    _refuse(path, table[time][times.duplicated()], "given only once")
    for name in columns:
        _refuse(path, table[name][table[name] <= 0], "a price above zero")
    return table[columns].set_index(times).sort_index()


def read_prices(folder: Path, year: int) -> pd.DataFrame:
    """The real $/MWh by hour and zone. A blank stays blank."""
    path = _file(folder, f"priceHourly_{year}")
    usd_per_mwh = _series(path, ["LBMP"], "ZoneName")["LBMP"].unstack()
    return _columns(path, usd_per_mwh, ZONES.values(), "prices for")


def _file(folder: Path, stem: str) -> Path:
    return (folder / "Data" if (folder / "Data").is_dir() else folder) / f"{stem}.csv"


def _columns(path: Path, table: pd.DataFrame, names: Iterable[str], what: str) -> pd.DataFrame:
    if missing := [name for name in names if name not in table]:
        raise gc.InputError(f"{path}: has no {what} {', '.join(missing)}; it has {[*table]}")
    return table[[*names]]


def _read(path: Path, labels: Sequence[str], figures: Sequence[str]) -> pd.DataFrame:
    """These columns of a CSV file, checked. Without `figures`, all but the labels are numbers."""
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(labels, "str"))
    except (OSError, ValueError) as error:
        raise gc.InputError(f"{path}: cannot be read ({error})") from None
    figures = figures or [name for name in table.columns if name not in labels]
    if (table := _columns(path, table, [*labels, *figures], "column").dropna(how="all")).empty:
        raise gc.InputError(f"{path}: has no rows")
    for name in figures:
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        _refuse(path, table[name][table[name].notna() & ~np.isfinite(numbers)], "a number")
        table[name] = numbers
    return table


def _times(path: Path, cells: "pd.Series[str]") -> pd.DatetimeIndex:
    # Each time is written once for every zone or interface.
    rows, texts = pd.factorize(cells.fillna(""))
    times = pd.Series(pd.NaT, texts, dtype="datetime64[us]")
    for form in _TIME_FORMS:
        unread = times.isna().to_numpy()
        times[unread] = pd.to_datetime(texts[unread], format=form, errors="coerce").to_numpy()
    _refuse(path, cells[times.isna().to_numpy()[rows]], "a time, month first")
    return pd.DatetimeIndex(times.to_numpy()[rows])


def _series(path: Path, figures: Sequence[str] = (), *names: str) -> pd.DataFrame:
    """The figures by time, and by any column of names. A time given twice counts at its mean."""
    table = _read(path, ["TimeStamp", *names], figures)
    return table.groupby([_times(path, table.pop("TimeStamp")), *names]).mean()


def _refuse(path: Path, wrong: "pd.Series[Any]", wanted: str) -> None:
    for row, cell in zip(wrong.index + 2, wrong, strict=True):
        raise gc.InputError(f"{path}, row {row}, column {wrong.name}: '{cell}' is not {wanted}")


def _say(path: Path, blank: pd.DataFrame, how: str) -> None:
    if counts := [f"{count:,} of {name}" for name, count in blank.sum().items() if count]:
        message = f"{path.name}: blank values {how}: {', '.join(counts)}"
        warnings.warn(message, gc.DataWarning, stacklevel=2)


def _bridged(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """The table with each short gap interpolated."""
    gap_steps = table.apply(lambda x: x.isna().groupby(x.notna().cumsum()).transform("sum"))
    bridged = table.interpolate(limit_area="inside").where(gap_steps <= _SHORT_GAP_STEPS, table)
    _say(path, table.isna() & bridged.notna(), "were interpolated")
    return bridged


def _whole(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Fill every gap in a series that never stops, such as load."""
    for name, share in table.isna().mean().items():
        if share > _MOST_BLANK_SHARE:
            raise gc.InputError(f"{path}: {name} is missing in {share:.0%} of the hours")
    table = _bridged(table, path)
    _say(path, table.isna(), "were taken from the same hour of the days around them")
    by_hour = table.groupby(pd.DatetimeIndex(table.index).hour)
    return by_hour.transform(lambda x: x.interpolate(limit_direction="both"))


def _zero_if_absent(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Fill long gaps with zero, in a series that comes and goes, such as a tie or a reactor."""
    table = _bridged(table, path)
    _say(path, table.isna(), "count as zero")
    return table.fillna(0.0)


def _held(table: pd.DataFrame, hours: pd.DatetimeIndex, path: Path) -> pd.DataFrame:
    """Each value stands until the next one, and the first stands before its time too."""
    if not (pd.DatetimeIndex(table.index).year == hours[0].year).any():
        raise gc.InputError(f"{path}: has no row of {hours[0].year}")
    _columns(path, table.dropna(axis=1, how="all"), table.columns, "value for")
    _say(path, table.isna(), "were taken from the row before")
    return table.ffill().bfill().reindex(hours, method="ffill").fillna(table.bfill().iloc[0])
