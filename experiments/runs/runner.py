"""Computes an experiment's runs once each: in this process, on local workers, or on Dask."""

import gc
import sys
import threading
import warnings
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle
import loky
import pandas as pd

from gateclosure.agents.results.store import RUNS, Store, Tables, open_store
from gateclosure.cases.fields import whole_number
from gateclosure.common.errors import DataWarning, GateclosureError, InputError, import_extra
from gateclosure.common.progress import Progress, ProgressBar
from gateclosure.common.version import library_versions, other_versions
from gateclosure.experiments.runs.play import Group, groups, have_other_rules, models_of, play
from gateclosure.experiments.runs.run import ALWAYS_KEPT, Run

# cvxpy keeps global state, so a Dask worker's threads take turns.
_ONE_AT_A_TIME = threading.Lock()
# A worker whose sweep was killed leaves after this long.
_IDLE_S = 30
_CONNECT_S = 10


@dataclass(frozen=True, eq=False)
class Outcome:
    """A run's tables, or its error, with the warnings that came while it was computed."""

    tables: Tables = field(default_factory=dict)
    error: str = ""
    warnings: tuple[str, ...] = ()


class Runner:
    """Computes the runs that its store lacks. `open_runner` makes one.

    Attributes:
        store: Holds each finished run's tables, under the name of its key.
        computed: How many runs it has computed.
    """

    def __init__(self, store: Store, workers: "Workers", progress: Progress | None) -> None:
        self.store, self._workers, self._progress = store, workers, progress
        self._finished: set[str] = set()
        self.computed = 0

    def compute(self, runs: Iterable[Run], *, stop_at_failure: bool) -> dict[str, str]:
        """Bring each run's tables into the store. Returns the errors, by the name of the key."""
        missing = {run.key.name: run for run in runs if not self._has(run)}
        if missing:
            self.store.check_writable()
        doubts = [doubt for run in missing.values() for doubt in run.key.own.doubts]
        if doubts and self.store.manifest:
            message = f"no run in {self.store.path} is reused, because your code {doubts[0]}"
            warnings.warn(f"{message}, and so may give other results", DataWarning, stacklevel=2)
        errors = {}
        with ProgressBar(len(missing), "runs", self._progress) as bar:
            for done, (key, outcome) in enumerate(self._workers.compute(missing), start=1):
                for text in outcome.warnings:
                    warnings.warn(text, DataWarning, stacklevel=2)
                if outcome.error:
                    errors[key] = outcome.error
                else:
                    self.store.write(key, outcome.tables)
                    self._finished.add(key)
                    self.computed += 1
                failure = f" failed: {outcome.error}" if outcome.error else ""
                bar.say(f"run {done} of {len(missing)}{failure}")
                bar.update()
                if errors and stop_at_failure:
                    break
        return errors

    def _has(self, run: Run) -> bool:
        key, folder = run.key.name, self.store.path
        if key in self._finished or self.store.has(key, (*ALWAYS_KEPT, *run.tables)):
            self._finished.add(key)
        elif folder is not None and (path := folder / RUNS / key).is_dir():
            warnings.warn(f"{path} is damaged, and is computed again", DataWarning, stacklevel=2)
        return key in self._finished


@contextmanager
def open_runner(
    manifest: Mapping[str, Any],
    out: str | Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
) -> Iterator[Runner]:
    """Open the store and the workers. `manifest` is for a new folder, and names the `kind`."""
    with closing(Workers(workers, scheduler)) as pool, open_store(out, manifest["kind"]) as store:
        if not store.manifest:
            store.check_writable()
            store.write_manifest({**manifest, "versions": library_versions()})
        yield Runner(store, pool, progress)
        store.warn_of_other_versions()


class Workers:
    """`count` local processes, or the Dask cluster at `scheduler`. One means this process."""

    def __init__(self, count: int | None, scheduler: str | None) -> None:
        if count is not None and scheduler is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
        self._count = loky.cpu_count() if count is None else whole_number("workers", count, 1)
        self._scheduler = scheduler
        self._client: Any = None
        # Each has an executor of its own, so that a death takes one group and we know which.
        self._idle: list[Any] = []
        self._busy: dict[Future[Any], tuple[Group, Any]] = {}

    def compute(self, runs: Mapping[str, Run]) -> Iterator[tuple[str, Outcome]]:
        """Each run's outcome, as it finishes. A run that fails beside others is tried apart."""
        waiting = deque(groups(runs, workers=self._capacity()) if runs else ())
        while waiting or self._busy:
            group, outcomes = self._next_finished(waiting)
            together, failed = _runs_in(group), {}
            for key, outcome in outcomes:
                if outcome.error and len(together) > 1:
                    failed[key] = together[key]
                else:
                    yield key, outcome
            if failed and have_other_rules(list(together.values())):
                waiting.extendleft(reversed(groups(failed, join_rules=False)))
            else:
                waiting.extendleft([{key: run}] for key, run in reversed(failed.items()))

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            return
        for executor in [*self._idle, *(executor for _, executor in self._busy.values())]:
            executor.shutdown(kill_workers=True)

    def _next_finished(self, waiting: deque[Group]) -> tuple[Group, Iterable[tuple[str, Outcome]]]:
        if self._scheduler is None and self._count == 1:
            # No pickle here: loading one would freeze the globals that a notebook's class reads.
            return waiting[0], _outcomes(waiting.popleft())
        while waiting and len(self._busy) < self._capacity():
            pickled, executor = _pickled(group := waiting.popleft()), self._executor()
            self._busy[executor.submit(_in_worker, pickled, library_versions())] = group, executor
        future = wait(self._busy, return_when=FIRST_COMPLETED).done.pop()
        group, executor = self._busy.pop(future)
        try:
            outcomes = future.result()
        except (Exception, SystemExit) as error:
            if self._client is None:
                executor.shutdown(kill_workers=True)
            elif self._client.status != "running":
                raise GateclosureError(f"lost the Dask scheduler at {self._scheduler}") from None
            died = isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"
            failure = Outcome(error="its worker died" if died else f"its worker failed: {error!r}")
            return group, [(key, failure) for key in _runs_in(group)]
        self._idle.append(executor)
        return group, outcomes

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
    distributed = import_extra("distributed", "dask")
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"a scheduler is an address such as tcp://HOST:8786, not {address!r}")
    try:
        return distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address!r} is not a scheduler's address: {error}") from None
    except OSError as error:
        raise GateclosureError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _runs_in(group: Group) -> dict[str, Run]:
    return {key: run for item in group for key, run in item.items()}


def _pickled(group: Group) -> bytes:
    """The user's modules travel whole, since a worker's own import would miss a changed value."""
    code = (x for run in _runs_in(group).values() for x in run.key.own.code.values())
    names = {getattr(x, "__module__", None) or x.__name__ for x in code} & sys.modules.keys()
    modules = [sys.modules[x] for x in names - cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        # A worker has no use for the keys, which `replace` leaves behind.
        bare = [{key: replace(run) for key, run in item.items()} for item in group]
        return bytes(cloudpickle.dumps(bare))
    except Exception as error:
        message = f"a policy or rule cannot be sent to a worker ({error}); give workers=1"
        raise InputError(message) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _in_worker(pickled: bytes, versions: dict[str, str]) -> list[tuple[str, Outcome]]:
    if differing := other_versions(versions):
        raise GateclosureError(f"the worker has another version than {differing}")
    return list(_outcomes(cloudpickle.loads(pickled)))


def _outcomes(group: Group) -> Iterator[tuple[str, Outcome]]:
    """Each run's outcome as it ends. An error ends all that are left."""
    finished, left = _tables(group), list(_runs_in(group))
    while left:
        with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                key, tables = next(finished)
                ended = {key: Outcome(tables)}
            except Exception as error:
                ended = dict.fromkeys(left, Outcome(error=f"{type(error).__name__}: {error}"))
        texts = (str(x.message) for x in caught if issubclass(x.category, DataWarning))
        distinct = tuple(dict.fromkeys(texts))
        for key, outcome in ended.items():
            left.remove(key)
            yield key, replace(outcome, warnings=distinct)
    del finished
    # A model and its agents refer to each other, and hold large arrays.
    gc.collect(2 if len(group) > 1 else 1)


def _tables(group: Group) -> Iterator[tuple[str, Tables]]:
    runs = _runs_in(group)
    settled: dict[str, list[Tables]] = defaultdict(list)
    for key, model, day in play(models_of(group)):
        settled[key].append(tables := runs[key].day_tables(model, day))
        if runs[key].last_day or len(settled[key]) == runs[key].days:
            days = settled.pop(key)
            parts = {name: [each[name] for each in days] for name in tables}
            yield key, {name: pd.concat(x, ignore_index=True) for name, x in parts.items()}
