"""Runs a command as a process of its own, and measures it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Measured(NamedTuple):
    seconds: float
    peak_mb: float
    output: str

    @property
    def result(self):
        """The last line, as a solver may have printed before it."""
        return json.loads(self.output.splitlines()[-1])


def measure(*arguments):
    """A gateclosure command."""
    return measure_process(sys.executable, "-m", "gateclosure", *arguments)


def measure_process(*command):
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed")
        output.seek(0)
        # macOS counts bytes, Linux kilobytes.
        peak_mb = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Measured(seconds, peak_mb, output.read())
