"""Agent-based simulation of ISO electricity markets. `__all__` is the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gateclosure import plot
    from gateclosure.agents.demand import PriceResponsive
    from gateclosure.agents.learning import RothErev, TimingBandit
    from gateclosure.agents.model import MarketModel
    from gateclosure.agents.offering import BidFromPrices, Markup, SelfCommit, Withhold
    from gateclosure.agents.participants import PolicyError
    from gateclosure.agents.policies import (
        AlwaysUpdate,
        DayResult,
        ForecastView,
        NeverUpdate,
        OfferView,
        Truthful,
        UpdateAt,
    )
    from gateclosure.agents.skill import WithSkill
    from gateclosure.agents.trading import TradeSpread, VirtualBid
    from gateclosure.agents.updating import (
        Shade,
        UpdateAtLead,
        UpdateFrom,
        UpdateIfWorthwhile,
        UpdateOnChange,
    )
    from gateclosure.cases.case import Case
    from gateclosure.cases.errors import DataWarning, GateclosureError, InputError
    from gateclosure.cases.folder import write_case
    from gateclosure.cases.frames import case_from_frames
    from gateclosure.cases.grid import Bus, Line, Link, Reserve
    from gateclosure.cases.loading import load_case
    from gateclosure.cases.matpower import case_from_matpower
    from gateclosure.cases.profile import Profile, Vintages
    from gateclosure.cases.pypsa_network import case_from_pypsa
    from gateclosure.cases.resources import Load, Renewable, Storage, ThermalUnit
    from gateclosure.cases.seven_zone import seven_zone_case
    from gateclosure.experiments.adequacy import loss_of_load_h_per_year, scale_renewables
    from gateclosure.experiments.comparison import compare_rules
    from gateclosure.experiments.first_stage import clear
    from gateclosure.experiments.fleet_choice import adjust_fleet
    from gateclosure.experiments.game import timing_game
    from gateclosure.experiments.incentives import incentive_curves
    from gateclosure.experiments.price_report import PriceReport
    from gateclosure.experiments.report import write_report
    from gateclosure.experiments.results import Results, read_results
    from gateclosure.experiments.shapley import shapley_shares
    from gateclosure.experiments.simulation import simulate
    from gateclosure.experiments.study import herrero_study
    from gateclosure.experiments.sufficiency import net_revenue
    from gateclosure.experiments.sweep_file import read_sweep
    from gateclosure.experiments.sweeps import sweep
    from gateclosure.iso.design import Design, Stage
    from gateclosure.iso.presets import load_design
    from gateclosure.iso.rules import Pricing, Reliability, Uplift
    from gateclosure.iso.solvers import ClearingError, SolverOptions

__all__ = [
    "AlwaysUpdate",
    "BidFromPrices",
    "Bus",
    "Case",
    "ClearingError",
    "DataWarning",
    "DayResult",
    "Design",
    "ForecastView",
    "GateclosureError",
    "InputError",
    "Line",
    "Link",
    "Load",
    "MarketModel",
    "Markup",
    "NeverUpdate",
    "OfferView",
    "PolicyError",
    "PriceReport",
    "PriceResponsive",
    "Pricing",
    "Profile",
    "Reliability",
    "Renewable",
    "Reserve",
    "Results",
    "RothErev",
    "SelfCommit",
    "Shade",
    "SolverOptions",
    "Stage",
    "Storage",
    "ThermalUnit",
    "TimingBandit",
    "TradeSpread",
    "Truthful",
    "UpdateAt",
    "UpdateAtLead",
    "UpdateFrom",
    "UpdateIfWorthwhile",
    "UpdateOnChange",
    "Uplift",
    "Vintages",
    "VirtualBid",
    "WithSkill",
    "Withhold",
    "adjust_fleet",
    "case_from_frames",
    "case_from_matpower",
    "case_from_pypsa",
    "clear",
    "compare_rules",
    "herrero_study",
    "incentive_curves",
    "load_case",
    "load_design",
    "loss_of_load_h_per_year",
    "net_revenue",
    "plot",
    "read_results",
    "read_sweep",
    "scale_renewables",
    "seven_zone_case",
    "shapley_shares",
    "simulate",
    "sweep",
    "timing_game",
    "write_case",
    "write_report",
]

# Names load on first use, because cvxpy and Mesa take seconds to import.
_NAMES_BY_MODULE = {
    "agents.demand": "PriceResponsive",
    "agents.learning": "RothErev TimingBandit",
    "agents.model": "MarketModel",
    "agents.offering": "BidFromPrices Markup SelfCommit Withhold",
    "agents.participants": "PolicyError",
    "agents.policies": (
        "AlwaysUpdate DayResult ForecastView NeverUpdate OfferView Truthful UpdateAt"
    ),
    "agents.skill": "WithSkill",
    "agents.trading": "TradeSpread VirtualBid",
    "agents.updating": "Shade UpdateAtLead UpdateFrom UpdateIfWorthwhile UpdateOnChange",
    "cases.case": "Case",
    "cases.errors": "DataWarning GateclosureError InputError",
    "cases.folder": "write_case",
    "cases.frames": "case_from_frames",
    "cases.grid": "Bus Line Link Reserve",
    "cases.loading": "load_case",
    "cases.matpower": "case_from_matpower",
    "cases.profile": "Profile Vintages",
    "cases.pypsa_network": "case_from_pypsa",
    "cases.resources": "Load Renewable Storage ThermalUnit",
    "cases.seven_zone": "seven_zone_case",
    "experiments.adequacy": "loss_of_load_h_per_year scale_renewables",
    "experiments.comparison": "compare_rules",
    "experiments.first_stage": "clear",
    "experiments.fleet_choice": "adjust_fleet",
    "experiments.game": "timing_game",
    "experiments.incentives": "incentive_curves",
    "experiments.price_report": "PriceReport",
    "experiments.report": "write_report",
    "experiments.results": "Results read_results",
    "experiments.shapley": "shapley_shares",
    "experiments.simulation": "simulate",
    "experiments.study": "herrero_study",
    "experiments.sufficiency": "net_revenue",
    "experiments.sweep_file": "read_sweep",
    "experiments.sweeps": "sweep",
    "iso.design": "Design Stage",
    "iso.presets": "load_design",
    "iso.rules": "Pricing Reliability Uplift",
    "iso.solvers": "ClearingError SolverOptions",
}


def _load(name: str) -> object:
    if name == "plot":
        return import_module("gateclosure.plot")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            return getattr(import_module(f"gateclosure.{module}"), name)
    raise AttributeError(f"module 'gateclosure' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _load
