"""Where runs are computed: in this process, in local processes, or on a Dask cluster."""

import gc
import threading
import warnings
from collections import deque
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass, field
from math import ceil
from typing import Any

import cloudpickle
import loky

from gateclosure.cases.validation import whole_number
from gateclosure.common.errors import DataWarning, GateclosureError, InputError
from gateclosure.experiments.results.writing import library_versions
from gateclosure.experiments.runs.run import Run, Tables, execute
from gateclosure.experiments.runs.solve_stores import SharedSolves

# What a worker remembers between runs.
_SOLVES = SharedSolves()
# cvxpy keeps global state, so a Dask worker's threads take turns.
_ONE_AT_A_TIME = threading.Lock()
# A worker whose sweep was killed leaves after this long.
_IDLE_S = 30
_CONNECT_S = 10
# It bounds a worker's memory, and what a kill can lose.
_LARGEST_FAMILY = 32


@dataclass(frozen=True, eq=False)
class Outcome:
    tables: Tables = field(default_factory=dict)
    error: str = ""
    warnings: tuple[str, ...] = ()


def _compute(family: Mapping[str, Run], shared: SharedSolves) -> Iterator[tuple[str, Outcome]]:
    results, left = execute(family, shared), dict(family)
    while left:
        with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            shared.begin_run()
            try:
                key, result = next(results)
            except Exception as error:
                # It is no one run's error, so it ends all that are left.
                key, result = next(iter(left)), error
                results = ((other, result) for other in list(left)[1:])
        del left[key]
        texts = tuple(str(w.message) for w in caught if issubclass(w.category, DataWarning))
        if isinstance(result, Exception):
            yield key, Outcome(error=f"{type(result).__name__}: {result}", warnings=texts)
        else:
            yield key, Outcome(result, warnings=texts)
    del results
    # A model and its agents refer to each other, and hold large arrays.
    gc.collect(2 if len(family) > 1 else 1)


def _compute_in_worker(pickled: bytes, versions: dict[str, str]) -> dict[str, Outcome] | Outcome:
    """By key, or one failure for all."""
    if differing := [name for name, text in library_versions().items() if versions[name] != text]:
        return Outcome(error=f"the worker has another version of {', '.join(differing)}")
    return dict(_compute(cloudpickle.loads(pickled), _SOLVES))


def _pickled(family: Mapping[str, Run]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(family))
    except Exception as error:
        raise InputError(f"a policy or rule cannot be sent to a worker: {error}") from None


def _families(runs: Mapping[str, Run], shares: int) -> Iterator[dict[str, Run]]:
    """None has more than one of `shares` of the runs left, so that workers end together."""
    families: dict[Hashable, deque[str]] = {}
    for key, run in runs.items():
        families.setdefault(run.family(), deque()).append(key)
    left = len(runs)
    for keys in families.values():
        while keys:
            size = min(len(keys), ceil(left / shares), _LARGEST_FAMILY)
            left -= size
            yield {key: runs[key] for key in [keys.popleft() for _ in range(size)]}


class Workers:
    """`count` local processes, or the Dask cluster at `scheduler`. One means this process."""

    def __init__(self, count: int | None, scheduler: str | None) -> None:
        if count is not None and scheduler is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
        self._count = loky.cpu_count() if count is None else whole_number("workers", count, 1)
        self._scheduler, self._versions = scheduler, library_versions()
        self._client: Any = None
        # An executor each, so that a death takes one family with it and we know which.
        self._idle: list[Any] = []
        self._busy: dict[Future[Any], tuple[dict[str, Run], Any]] = {}
        self._solves = SharedSolves()

    def compute(self, runs: Mapping[str, Run]) -> Iterator[tuple[str, Outcome]]:
        """Each run's outcome, as it finishes."""
        if self._scheduler is None and self._count == 1:
            # No pickle here: loading one would freeze the globals that a notebook's class reads.
            for family in _families(runs, 1):
                yield from _compute(family, self._solves)
            return
        waiting = deque(_families(runs, 2 * self._capacity()) if runs else ())
        while waiting or self._busy:
            while waiting and len(self._busy) < self._capacity():
                family = waiting.popleft()
                pickled, executor = _pickled(family), self._executor()
                future = executor.submit(_compute_in_worker, pickled, self._versions)
                self._busy[future] = family, executor
            for future in wait(self._busy, return_when=FIRST_COMPLETED).done:
                family, outcome = self._collect(future)
                if not isinstance(outcome, Outcome):
                    yield from outcome.items()
                elif len(family) > 1:
                    # Tried alone, the run that is to blame takes no other with it.
                    waiting.extend({key: run} for key, run in family.items())
                else:
                    yield next(iter(family)), outcome

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            return
        for executor in [*self._idle, *(executor for _, executor in self._busy.values())]:
            executor.shutdown(kill_workers=True)

    def _collect(self, future: Future[Any]) -> tuple[dict[str, Run], dict[str, Outcome] | Outcome]:
        family, executor = self._busy.pop(future)
        try:
            outcome = future.result()
        except (Exception, SystemExit) as error:
            if self._client is not None and self._client.status != "running":
                raise GateclosureError(f"lost the Dask scheduler at {self._scheduler}") from None
            if self._client is None:
                executor.shutdown(kill_workers=True)
            died = isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"
            return family, Outcome(
                error="its worker died" if died else f"its worker failed: {error!r}"
            )
        self._idle.append(executor)
        return family, outcome

    def _capacity(self) -> int:
        if self._scheduler is None:
            return self._count
        if self._client is None:
            self._client = _connect(self._scheduler)
        return 2 * max(len(self._client.nthreads()), 1)

    def _executor(self) -> Any:
        if self._idle:
            return self._idle.pop()
        if self._client is not None:
            return self._client.get_executor(pure=False)
        # loky replaces a worker that has idled or grown large, which loses no run.
        replaced = "A worker (stopped|was restarted) while some jobs"
        warnings.filterwarnings("ignore", replaced, UserWarning, "loky")
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        return loky.ProcessPoolExecutor(1, timeout=_IDLE_S, env=threads)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'gateclosure[dask]'") from None
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"a scheduler is an address such as tcp://HOST:8786, not {address!r}")
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address!r} is not a scheduler's address: {error}") from None
    except OSError as error:
        raise GateclosureError(f"cannot reach a Dask scheduler at {address}: {error}") from None
