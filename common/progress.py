"""Shows how far a long job is."""

import sys
import threading
from collections.abc import Callable

from tqdm import tqdm

Progress = Callable[[str], object]

# A notebook keeps what a cell printed, so quick work there prints nothing.
NOTEBOOK_DELAY_S = 5.0


class ProgressBar(tqdm):  # type: ignore[misc]
    """A bar with the time left if someone is watching, and lines for the caller's `progress`."""

    # tqdm would otherwise start a thread, and a lock between processes.
    monitor_interval = 0
    _lock = threading.RLock()

    def __init__(self, total: int, unit: str, progress: Progress | None) -> None:
        self._progress = progress
        in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        is_watched = in_notebook or getattr(sys.stderr, "isatty", bool)()
        super().__init__(
            disable=not (total and is_watched),
            total=total,
            unit=unit,
            bar_format="{n} of {total} {unit} |{bar:20}| {elapsed} gone, {remaining} left",
            delay=NOTEBOOK_DELAY_S if in_notebook else 0,
            leave=False,
            miniters=1,
            # Steps differ much in length, so the time left goes by the mean of them all.
            smoothing=0,
        )

    def say(self, line: str) -> None:
        """Pass a line to the caller's `progress`, without drawing it over the bar."""
        if self._progress:
            self.clear()
            self._progress(line)
