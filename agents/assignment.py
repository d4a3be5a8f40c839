"""Gives every participant its policy."""

import copy
from collections.abc import Mapping

from gateclosure.agents.policies import AlwaysUpdate, ForecastPolicy, OfferPolicy, Truthful
from gateclosure.cases.case import Case
from gateclosure.cases.errors import InputError, unknown_name
from gateclosure.cases.resources import Load, Renewable, Storage, ThermalUnit
from gateclosure.iso.design import Design

Policies = Mapping[str, ForecastPolicy | OfferPolicy]


def assign_policies(case: Case, design: Design, policies: Policies) -> dict[str, object]:
    """Keys name a participant or a technology. Each member of a technology gets its own copy."""
    if not isinstance(policies, Mapping):
        raise InputError(f"policies must map names or technologies to policies, not {policies!r}")
    resources: list[ThermalUnit | Renewable | Storage | Load] = [
        *case.thermal_units,
        *case.renewables,
        *case.storage,
        *case.loads,
    ]
    technology = {row.name: getattr(row, "technology", "load") for row in resources}
    for key in policies.keys() - {*technology, *technology.values()}:
        valid = {*technology, *technology.values()}
        raise InputError(unknown_name("participant or technology", key, valid))

    assigned: dict[str, object] = {}
    for row in resources:
        forecasts = isinstance(row, Renewable | Load)
        if row.name in policies:
            policy = policies[row.name]
        elif technology[row.name] in policies:
            policy = copy.deepcopy(policies[technology[row.name]])
        else:
            policy = AlwaysUpdate() if forecasts else Truthful()
        method = "submit" if forecasts else "offer"
        if isinstance(policy, type) or not callable(getattr(policy, method, None)):
            raise InputError(
                f"{row.name}'s policy must be an object with a {method}(view) method, not {policy!r}"
            )
        if check := getattr(policy, "check", None):
            try:
                check(design)
            except InputError as error:
                raise InputError(f"{row.name}'s policy {type(policy).__name__}: {error}") from None
        assigned[row.name] = policy
    return assigned
