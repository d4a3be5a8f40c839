"""Stores of solved gates, keyed on everything that affects a result."""

import json
import sys
import zipfile
import zlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import fields
from itertools import takewhile
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from gateclosure.common.digest import digest
from gateclosure.common.errors import InputError
from gateclosure.common.sharing import Shared
from gateclosure.experiments.results.writing import write_atomically
from gateclosure.iso.market.problem import StageProblem
from gateclosure.iso.market.schedule import Clearing, Prices, Schedule

Solve = Callable[[StageProblem], Clearing]


class SharedSolves(Shared):
    """Lets runs with a common history solve each of its forward markets once.

    When it is full, the solve that was used longest ago goes.
    """

    def __init__(self, most_bytes: int = 64_000_000) -> None:
        self._clearings: OrderedDict[str, Clearing] = OrderedDict()
        self._most_bytes, self._bytes = most_bytes, 0
        self._allowance_bytes = inf

    def begin_run(self) -> None:
        """Runs share their beginnings, which a long run must not push out with its own end."""
        self._allowance_bytes = self._most_bytes / 4

    def __call__(self, problem: StageProblem, settings: str, solve: Solve) -> Clearing:
        # A repeating stage starts from its last solve's basis, so it is not a function of its key.
        if problem.gate.stage.repeats:
            return solve(problem)
        key = digest(problem, settings)
        if key in self._clearings:
            self._clearings.move_to_end(key)
            return self._clearings[key]
        clearing = solve(problem)
        # Where a time limit stops depends on the machine's load, not on the key.
        if clearing.status != "time-limit" and self._allowance_bytes > 0:
            self._clearings[key] = clearing
            self._allowance_bytes -= _bytes_of(clearing)
            self._bytes += _bytes_of(clearing)
            while self._bytes > self._most_bytes:
                self._bytes -= _bytes_of(self._clearings.popitem(last=False)[1])
        return clearing


def _bytes_of(clearing: Clearing) -> int:
    arrays = [*clearing.schedule.arrays().values(), *clearing.prices.arrays().values()]
    return sum(array.nbytes + sys.getsizeof(array[:0]) for array in arrays)


class Journal:
    """The solves of a run's finished days.

    Those after its latest saved state are played again with the solves looked up. That restores
    every agent and policy, whatever it remembers and wherever. From the first day whose solves
    are missing or damaged, the gates are solved anew. With `may_differ`, so they are from the
    first gate that is not as it was; else that is an error.
    """

    def __init__(self, folder: Path, stored_days: range, *, may_differ: bool) -> None:
        self._folder, self._may_differ, self._day = folder, may_differ, stored_days.start
        # Counted from the run's first day.
        self.replayed_days = self._day + len(list(takewhile(self._is_whole, stored_days)))
        self._solved: dict[str, Clearing] = {}
        self._stored: tuple[dict[str, Any], dict[str, Any]] | None = None

    def __call__(self, problem: StageProblem, settings: str, solve: Solve) -> Clearing:
        key = digest(problem, settings)
        stored = self._replay(key, problem) if self._day < self.replayed_days else None
        self._solved[key] = stored or solve(problem)
        return self._solved[key]

    def end_day(self) -> None:
        """Call when a day has been settled, before its results are written."""
        if self._day >= self.replayed_days:
            write_atomically(self._path(self._day), self._save)
        self._day, self._solved, self._stored = self._day + 1, {}, None

    def _path(self, day: int) -> Path:
        return self._folder / f"{day}.npz"

    def _is_whole(self, day: int) -> bool:
        try:
            with zipfile.ZipFile(self._path(day)) as file:
                return file.testzip() is None
        except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return False

    def _save(self, path: Path) -> None:
        index, first = {}, 0
        for key, clearing in self._solved.items():
            outcome = (
                clearing.status,
                clearing.objective_usd,
                clearing.bound_usd,
                clearing.violations,
                clearing.residual_on,
            )
            index[key] = (first, *outcome)
            first += clearing.gate.window.periods
        arrays: dict[str, Any] = {"index": json.dumps(index)}
        if clearings := list(self._solved.values()):
            arrays |= Schedule.joined([clearing.schedule for clearing in clearings]).arrays()
            arrays |= Prices.joined([clearing.prices for clearing in clearings]).arrays()
        np.savez_compressed(path, **arrays)

    def _replay(self, key: str, problem: StageProblem) -> Clearing | None:
        if self._stored is None:
            with np.load(self._path(self._day), allow_pickle=False) as file:
                self._stored = json.loads(str(file["index"])), dict(file)
        index, arrays = self._stored
        if key not in index and self._may_differ:
            self.replayed_days = self._day
            return None
        if key not in index:
            raise InputError(
                f"cannot resume: stage {problem.gate.stage.name!r} got other submissions than in "
                f"the stored run. A policy has changed, or draws random numbers outside view.rng"
            )
        first, status, objective_usd, bound_usd, violations, residual_on = index[key]
        periods = slice(first, first + problem.gate.window.periods)
        schedule, prices = (
            {field.name: arrays[field.name][..., periods].copy() for field in fields(kind)}
            for kind in (Schedule, Prices)
        )
        return Clearing(
            problem.gate,
            Schedule(**schedule),
            Prices(**prices),
            status,
            objective_usd,
            bound_usd,
            tuple(violations),
            residual_on=residual_on,
        )
