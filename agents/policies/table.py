"""Every built-in policy, by the name that files give it.

To add one, write its class, list it at the end of the same file, and export it from
api/__init__.pyi.
"""

from gateclosure.agents.policies.forecasting import FORECAST_POLICIES
from gateclosure.agents.policies.learning import LEARNING_POLICIES
from gateclosure.agents.policies.offering import OFFER_POLICIES
from gateclosure.agents.policies.quantiles import QUANTILE_POLICIES

_KINDS = (*FORECAST_POLICIES, *QUANTILE_POLICIES, *OFFER_POLICIES, *LEARNING_POLICIES)
POLICIES: dict[str, type] = {kind.__name__: kind for kind in _KINDS}
