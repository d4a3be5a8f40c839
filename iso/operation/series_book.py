"""Series that each gate writes over, such as forecasts or prices."""

from dataclasses import replace

import numpy as np

from gateclosure.cases.profile import HOUR_MINUTES, Floats, resample
from gateclosure.iso.design.gates import Window


class SeriesBook:
    """The latest values by row, at the design's shortest step. NaN where none were filed."""

    def __init__(self, rows: int, start_minute: int, step_minutes: int) -> None:
        self.span = Window(start_minute, start_minute, step_minutes)
        self._values = np.zeros((rows, 0))

    def filed(self, window: Window) -> Floats:
        values = self._values[:, self.span.slice_of(window)]
        return resample(values, self.span.step_minutes, window.step_minutes).copy()

    def file(self, window: Window, by_row: dict[int, Floats]) -> None:
        if window.end_minute > self.span.end_minute:
            self.span = replace(self.span, end_minute=window.end_minute)
            added = self.span.periods - self._values.shape[1]
            self._values = np.pad(self._values, ((0, 0), (0, added)), constant_values=np.nan)
        if by_row:
            values = np.array(list(by_row.values()))
            self._values[list(by_row), self.span.slice_of(window)] = resample(
                values, window.step_minutes, self.span.step_minutes
            )

    def forget_before(self, minute: int) -> None:
        kept = replace(self.span, start_minute=max(minute - HOUR_MINUTES, self.span.start_minute))
        self._values, self.span = self._values[:, self.span.slice_of(kept)].copy(), kept
