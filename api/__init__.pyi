# The public names. Type checkers read this file, and so does __init__.py.

from . import plot as plot
from .agents.bidders import StorageAgent as StorageAgent, ThermalAgent as ThermalAgent
from .agents.forecasters import LoadAgent as LoadAgent
from .agents.iso import IsoAgent as IsoAgent
from .agents.owners import OwnerAgent as OwnerAgent
from .agents.participants import Participant as Participant, PolicyError as PolicyError
from .agents.policies.base import (
    AlwaysUpdate as AlwaysUpdate,
    DayResult as DayResult,
    ForecastPolicy as ForecastPolicy,
    ForecastView as ForecastView,
    JointPolicy as JointPolicy,
    NeverUpdate as NeverUpdate,
    OfferPolicy as OfferPolicy,
    OfferView as OfferView,
    Truthful as Truthful,
    UpdateAt as UpdateAt,
)
from .agents.policies.forecasting import PriceResponsive as PriceResponsive
from .agents.policies.learning import (
    Lesson as Lesson,
    RothErev as RothErev,
    TimingBandit as TimingBandit,
)
from .agents.policies.market_view import MarketView as MarketView
from .agents.policies.offering import (
    BidFromPrices as BidFromPrices,
    Markup as Markup,
    SelfCommit as SelfCommit,
    Withhold as Withhold,
)
from .agents.policies.forecasting import WithSkill as WithSkill
from .agents.policies.offering import (
    TradePolicy as TradePolicy,
    TradeSpread as TradeSpread,
    TradeView as TradeView,
    VirtualBid as VirtualBid,
)
from .agents.policies.quantiles import Newsvendor as Newsvendor, Shade as Shade
from .agents.policies.forecasting import (
    UpdateAtLead as UpdateAtLead,
    UpdateFrom as UpdateFrom,
    UpdateIfWorthwhile as UpdateIfWorthwhile,
    UpdateOnChange as UpdateOnChange,
)
from .agents.forecasters import ProducerAgent as ProducerAgent
from .agents.bidders import TraderAgent as TraderAgent
from .cases.builtin.seven_zone import seven_zone_case as seven_zone_case
from .cases.case import Case as Case
from .cases.grid import (
    Bus as Bus,
    Interface as Interface,
    Line as Line,
    Link as Link,
    Reserve as Reserve,
)
from .cases.importers.matpower.reader import case_from_matpower as case_from_matpower
from .cases.importers.pypsa.reader import case_from_pypsa as case_from_pypsa
from .cases.loading import load_case as load_case
from .cases.native.downloads import read_series as read_series
from .cases.native.writing import write_case as write_case
from .cases.native.reading import case_from_frames as case_from_frames
from .cases.profile import Profile as Profile, Vintages as Vintages
from .cases.real_wind import replace_wind as replace_wind
from .cases.resources import (
    Load as Load,
    Renewable as Renewable,
    Storage as Storage,
    ThermalUnit as ThermalUnit,
)
from .common.errors import (
    DataWarning as DataWarning,
    GateclosureError as GateclosureError,
    InputError as InputError,
)
from .experiments.analysis.adequacy import (
    loss_of_load_h_per_year as loss_of_load_h_per_year,
    scale_renewables as scale_renewables,
)
from .experiments.analysis.adequacy import adjust_fleet as adjust_fleet
from .experiments.analysis.backtest import Backtest as Backtest, backtest as backtest
from .experiments.analysis.revenue import PriceReport as PriceReport
from .experiments.analysis.revenue import net_revenue as net_revenue
from .agents.results.results import Results as Results
from .experiments.runs.simulation import compare_rules as compare_rules
from .experiments.runs.first_stage import FirstStage as FirstStage, clear as clear
from .agents.model import MarketModel as MarketModel
from .experiments.runs.simulation import simulate as simulate
from .experiments.studies.herrero import Study as Study, herrero_study as herrero_study
from .experiments.sweeps.sweep import Sweep as Sweep, sweep as sweep
from .experiments.sweeps.sweep_file import read_sweep as read_sweep
from .experiments.timing.game import timing_game as timing_game
from .experiments.timing.game import Game as Game
from .experiments.comparison.compare import compare as compare
from .experiments.comparison.result import Comparison as Comparison
from .experiments.comparison.treatments import read_comparison as read_comparison
from .experiments.comparison.incentive_result import Incentives as Incentives
from .experiments.comparison.incentives import incentive_curves as incentive_curves
from .experiments.timing.shapley import shapley_shares as shapley_shares
from .settlement.design import Design as Design
from .iso.design.gates import Gate as Gate, Window as Window
from .iso.design.stage import Stage as Stage
from .settlement.presets import load_design as load_design
from .iso.pricing.rules import Pricing as Pricing
from .iso.design.clearing_rules import Reliability as Reliability
from .settlement.uplift import Uplift as Uplift
from .settlement.rules import Settlement as Settlement
from .iso.pricing.pricing_run import PricingView as PricingView
from .iso.solver.backends import ClearingError as ClearingError, SolverOptions as SolverOptions
from .settlement.allocation import (
    AllocationRule as AllocationRule,
    AllocationView as AllocationView,
)
from .settlement.positions import Netting as Netting
from .settlement.payments import Payment as Payment
from .iso.pricing.rules import PricingRule as PricingRule
from .settlement.rules import SettlementRule as SettlementRule
from .settlement.uplift import UpliftRule as UpliftRule, UpliftView as UpliftView
from .settlement.view import SettlementView as SettlementView
from .stored import write_report as write_report, read_results as read_results

__version__: str
