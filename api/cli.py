"""The command line's arguments and exit statuses. It imports nothing heavy until a command runs."""

import argparse
import gc
import json
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from types import ModuleType
from typing import Any

import gateclosure
from gateclosure.common.errors import DataWarning, GateclosureError, InputError
from gateclosure.common.files import escape_unprintable
from gateclosure.common.version import VERSION

_COMMANDS = {
    "study": "reproduce the study of Herrero, Rodilla and Batlle",
    "clear": "clear the first stage alone; a pglib-uc case over its whole horizon",
    "run": "simulate whole days, and give each supplier's pay under each settlement rule",
    "game": "find when self-interested producers would correct their forecasts",
    "incentives": "find what correcting a forecast early is worth",
    "compare": "find what each treatment does to pay and to the system's cost, over paired days",
    "view": "step through a day in a browser, on this computer alone",
    "sweep": "simulate a grid of runs",
    "report": "write report.html from stored results, and export its tables and figures",
    "settle": "settle a stored run under more rules",
    "explain": "say why a price or an account's pay is so",
    "backtest": "settle a producer's own positions at given prices, with no clearing",
    "check": "validate and summarise a case",
    "export": "write a case as a folder of CSV files, or as a workbook",
}
# `_Command.format_help` fills in what is in braces.
_CASE = (
    "{cases}, a case folder or .xlsx workbook, an RTS-GMLC folder, or a pglib-uc .json, "
    "MATPOWER .m or PyPSA .nc file"
)
_DESIGN = "{designs} or a TOML file (default: the case's own)"
_SETTLEMENTS = "any of {settlements} and the design's own rules (default: the design's)"


class _Command(argparse.ArgumentParser):
    def format_help(self) -> str:
        # The tables bring numpy with them, so they load only when a command's help is shown.
        from gateclosure.cases.loading import BUILT_IN
        from gateclosure.iso.pricing.rules import PRICING
        from gateclosure.settlement.presets import DESIGNS
        from gateclosure.settlement.rules import SETTLEMENTS

        tables = {"cases": BUILT_IN, "designs": DESIGNS, "pricing": PRICING}
        names = {key: ", ".join(table) for key, table in tables.items()}
        names["settlements"] = ", ".join(name for name in SETTLEMENTS if name != "stages")
        for action in self._actions:
            if action.help:
                action.help = action.help.format(**names)
        return super().format_help()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gateclosure", description="Agent-based simulation of ISO electricity markets."
    )
    parser.add_argument("--version", action="version", version=f"gateclosure {VERSION}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_Command
    )
    # An option that is not typed is not passed on, so the function's own default applies.
    alike: dict[str, Any] = {"allow_abbrev": False, "argument_default": argparse.SUPPRESS}
    parsers: dict[str, Any] = {
        name: commands.add_parser(name, help=summary, description=summary, **alike)
        for name, summary in _COMMANDS.items()
    }
    parsers["subject"] = parsers["explain"].add_mutually_exclusive_group(required=True)

    def add(names: str, usage: str, text: str, **more: Any) -> None:
        """Give these commands an argument. "--days N" takes a value, and "--seeds N..." several."""
        flag, _, value = usage.partition(" ")
        more |= {"metavar": value.removesuffix("...")} if value else {"action": "store_true"}
        if value.endswith("..."):
            more["nargs"] = "+"
        for name in names.split():
            parsers[name].add_argument(flag, help=text, **more)

    days = "clear run game incentives view"
    add(f"{days} check export", "case CASE", _CASE)
    add(" ".join(_COMMANDS), "--json", "print one JSON object and no table")
    add(days, "--design D", _DESIGN)
    add("clear run game view", "--start DATE", "YYYY-MM-DD (default: the case's first)")
    add("incentives", "--start DATE", "YYYY-MM-DD (default: days spread over the case)")
    add(days, "--gap G", "MIP gap, as in 0.001 for 0.1%%", type=float)
    add(days, "--time-limit S", "seconds for each gate", type=float, dest="time_limit_s")
    add("clear run", "--pricing P", "one of {pricing} (default: the design's)")
    add("run game incentives", "--days N", "delivery days (default: 1)", type=int)
    add("run incentives view", "--settlements NAME...", _SETTLEMENTS)
    add("run incentives view", "--seed N", "the random seed (default: 0)", type=int)
    add("view", "--port N", "the local port (default: 8765)", type=int)

    add("study", "--out DIR", "write the figures and tables here")
    add("study", "--readings", "also run the other readings of notification times")
    add("run", "--outages", "draw forced outages")
    add("run", "--out DIR", "write results and report.html here; resumes or extends a run")
    add("run", "--csv", "write CSV files as well as Parquet")
    add("export", "folder DIR", "a folder, or a name that ends in .xlsx")
    add("export", "--approximate", "import a case even if what is left out would change its cost")
    add("study run export", "--overwrite", "replace what this command wrote to DIR before")

    who = "names, owners or technologies (default: {})"
    add("game", "--producers NAME...", who.format("all with forecast errors"))
    add("incentives", "--producers NAME...", who.format("the one with the largest error"))
    add("incentives", "--rivals R", "whether the others never (the default) or always correct")
    add("game incentives compare", "--out DIR", "keep the runs here, to resume or extend")
    add("compare", "file FILE.toml", "the case, the baseline and the treatments")
    add("compare", "--days N", "delivery days (default: the file's)", type=int)
    early = "a producer's cost for each hour from its gate to the day's end"
    add("game", "--gates STAGE...", "default: every intraday stage, and never")
    add("game", "--early-cost USD", early, type=float)
    add("game", "--seeds N...", "the random seeds to average over", type=int)
    add("game", "--max-profiles N", "search by best responses above N (default: 256)", type=int)

    how = "simulate clears each choice; price-taker reuses one run's prices (default: simulate)"
    enough = "stop once the saving and the differences between rules are known to within this"
    curves = "also give each producer's curve over these, such as intraday-1 intraday-3 never"
    lies = "try filing these shares of the forecast, such as 0.8 1.2"
    tune = "choose among a rule's values, as in forecast-score error_usd_per_mwh 2 5 10"
    add("incentives compare", "--method M", how)
    add("incentives compare", "--precision USD", enough, type=float, dest="precision_usd")
    add("incentives", "--gates STAGE...", curves)
    add("incentives", "--misreports SHARE...", lies, type=float)
    add("incentives", "--tune WORD...", tune, action="append")

    add("sweep", "file FILE.toml", "the case, its settings and the axes to vary")
    add("sweep", "--out DIR", "keep the runs here; the same command resumes", required=True)
    add("game incentives compare sweep", "--workers N", "default: one for each core", type=int)
    add("game incentives compare sweep", "--scheduler ADDRESS", "run on this Dask cluster")
    add("report", "folder DIR", "a folder of stored results")
    baseline = "the sweep's setting to compare with, as a value of each axis (default: the first)"
    add("sweep report", "--baseline VALUE...", baseline)
    add("report", "--export DIR", "also write tables as CSV and LaTeX, and figures as PDF, here")

    add("settle explain", "folder DIR", "a stored run, which is left as it is")
    add("settle", "--settlements NAME...", "any of {settlements}", required=True)
    add("settle", "--out DIR", "store the new results in this empty folder")
    add("subject", "--account NAME", "a participant, owner or ISO account")
    add("subject", "--bus B", "'system' in a case with no network")
    add("explain", "--date DATE", "with --account (default: the first day)")
    add("explain", "--settlement S", "with --account (default: the first)")
    add("explain", "--time TIME", "with --bus, as in 2020-01-31T14:05")
    add("explain", "--stage S", "with --bus (default: the last)")

    sold = "a time and, for each forward stage, the whole MW sold once it had closed"
    prices = "a time and a price for each of those stages, and last for real time"
    gaps = "the longest gap, in hours, to fill with a straight line (default: 0)"
    add("backtest", "--positions FILE", sold, required=True)
    add("backtest", "--prices FILE", prices, required=True)
    add("backtest", "--metered FILE", "a time and the MW delivered", required=True)
    add("backtest", "--settlements NAME...", "any of {settlements} (default: two multi)")
    add("backtest", "--against FILE", "other positions, over which the gain is given")
    add("backtest", "--out DIR", "store the tables and a figure in this empty folder")
    add("backtest", "--design D", "a preset or TOML file with gates' times, if a rule needs them")
    add("backtest", "--currency NAME", "what the prices are in (default: $)")
    add("backtest", "--time-zone ZONE", "the market's, such as Europe/Brussels")
    add("backtest", "--time-marks M", "start or end: what a time marks, where a file does not say")
    add("backtest", "--date-order O", "day-first or month-first, for dates such as 03/04/2024")
    add("backtest", "--decimal-mark M", "a point or a comma, for numbers such as 1,234")
    add("backtest", "--convert-units B", "true converts kW or MWh to MW, and false does not")
    add("backtest", "--fill-gaps-h H", gaps, type=float)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _commands() -> ModuleType:
    """Import the commands, with the garbage collector kept away from the libraries' objects."""
    if (name := "gateclosure.commands") not in sys.modules:
        gc.disable()
        try:
            import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return sys.modules[name]


def _faults(summary: dict[str, Any]) -> list[str]:
    """What went wrong in work that nevertheless ran to its end and was stored."""
    # The study's first reading is the study itself.
    audited = summary.get("readings", {"": summary}).values()
    counts = {
        "failed runs": summary.get("failed", 0),
        "audit violations": sum(part.get("audit_violations", 0) for part in audited),
    }
    return [f"{what}: {count}" for what, count in counts.items() if count]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 if done, 2 for bad input, and otherwise 1."""
    escape_unprintable()
    given = vars(_parser().parse_args(argv))
    name, wants_json = given.pop("command"), given.pop("json", False)
    try:
        # Standard output carries the result alone, whatever a library prints.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.showwarning = _show_warning
            warnings.simplefilter("always", DataWarning)
            command = getattr(_commands(), name)
            if limits := {key: given.pop(key) for key in ("gap", "time_limit_s") if key in given}:
                given["solver"] = gateclosure.SolverOptions(**limits)
            summary, text = command(**given)
        print(json.dumps(summary, allow_nan=False) if wants_json else text)
    except (GateclosureError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 1
    faults = _faults(summary)
    for fault in faults:
        print(f"error: {fault}", file=sys.stderr)
    return 1 if faults else 0
