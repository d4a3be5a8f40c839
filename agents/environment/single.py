"""A market with one agent, as a Gymnasium environment."""

from typing import Any

import gymnasium

from gateclosure.common.errors import InputError, refuse_unknown

RESET_OPTIONS = ("start", "last_start", "days")


class SingleAgentEnv(gymnasium.Env):  # type: ignore[misc,type-arg,unused-ignore]
    """What `MarketEnv.single_agent` returns."""

    def __init__(self, market: Any) -> None:
        if len(names := market.possible_agents) != 1:
            raise InputError(
                f"a Gymnasium environment has one agent, and this market has {names}; name one "
                "in producers or units, and give the others policies"
            )
        self._market, self._name = market, names[0]
        self.observation_space = market.observation_space(self._name)
        self.action_space = market.action_space(self._name)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """As `MarketEnv.reset`, except that an unknown option is an error.

        Without a seed it draws one, so that workers with consecutive seeds share no episodes.
        """
        if not isinstance(options, dict | None):
            raise InputError(f"options must be a dict, not {options!r}")
        refuse_unknown("option", options or {}, RESET_OPTIONS)
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**63)) if seed is None else seed
        observations, infos = self._market.reset(seed, options)
        return observations[self._name], infos[self._name]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return tuple(by_agent[self._name] for by_agent in self._market.step({self._name: action}))
