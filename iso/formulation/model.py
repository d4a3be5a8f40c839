"""The families of constraints, in the order in which they are added and read."""

from gateclosure.cases.profile import Ints
from gateclosure.iso.formulation.balance import LOAD, NETWORK
from gateclosure.iso.formulation.bids import DEMAND_BIDS, VIRTUAL_BIDS
from gateclosure.iso.formulation.builder import RELIABILITY, Builder
from gateclosure.iso.formulation.commitment import COMMITMENT
from gateclosure.iso.formulation.cuts import CUTS
from gateclosure.iso.formulation.energy_limits import ENERGY_LIMITS
from gateclosure.iso.formulation.family import Values, add_families, read_families
from gateclosure.iso.formulation.losses import LOSSES
from gateclosure.iso.formulation.reliability import RELIABILITY_SCHEDULE, RESIDUAL_COMMITMENT
from gateclosure.iso.formulation.renewables import RENEWABLES
from gateclosure.iso.formulation.reserves import RESERVES
from gateclosure.iso.formulation.services import SERVICES
from gateclosure.iso.formulation.storage import STORAGE
from gateclosure.iso.formulation.thermal import THERMAL
from gateclosure.iso.market.problem import StageProblem, Structure
from gateclosure.iso.market.schedule import Schedule

FAMILIES = (
    COMMITMENT,
    RESERVES,
    SERVICES,
    THERMAL,
    ENERGY_LIMITS,
    RENEWABLES,
    STORAGE,
    DEMAND_BIDS,
    VIRTUAL_BIDS,
    LOAD,
    LOSSES,
    NETWORK,
    RELIABILITY_SCHEDULE,
    RESIDUAL_COMMITMENT,
    CUTS,
)


def _declared(kind: str) -> frozenset[str]:
    names = [name for family in FAMILIES for name in getattr(family, kind).split()]
    return frozenset(prefix + name for prefix in ("", RELIABILITY) for name in names)


VARIABLES, SHARED_ROWS = _declared("variables"), _declared("shared_rows")


def formulate(structure: Structure, watched_lines: Ints) -> Builder:
    b = Builder(structure, watched_lines, VARIABLES)
    add_families(b, FAMILIES)
    return b


def read_schedule(problem: StageProblem, value: Values) -> Schedule:
    return Schedule(**read_families(problem, value, FAMILIES, {}))
