"""Local workers."""

import os
import warnings

import pytest

from gateclosure.experiments.runs.workers import Workers


def test_a_worker_that_has_grown_is_replaced_in_silence():
    pytest.importorskip("psutil", reason="loky needs it to measure a worker")

    def count_as_grown():
        from loky import process_executor

        process_executor._MAX_MEMORY_LEAK_SIZE = process_executor._MEMORY_LEAK_CHECK_DELAY = -1e12

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with Workers(2, None)._executor() as executor:
            jobs = [executor.submit(job) for job in (os.getpid, count_as_grown, os.getpid)]
    first_pid, _, last_pid = (job.result() for job in jobs)
    assert first_pid != last_pid
    assert [str(warning.message) for warning in caught] == []
