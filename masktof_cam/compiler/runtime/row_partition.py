"""Shares out a frame's rows among threads, so that they finish together.

Equal shares do not: edges cost more than flat parts, a helper wakes late, and cores can differ.
"""

from __future__ import annotations

from typing import Sequence

#: A thin band computes all the rows around it that its own depend on, which wastes work.
_MIN_BAND_ROWS = 40
_STEP_ROWS = 4


class RowPartition:
    def __init__(self, height: int, threads: int) -> None:
        count = max(1, min(threads, height // _MIN_BAND_ROWS))
        self._rows = [height * n // count for n in range(count + 1)]

    @property
    def bands(self) -> list[range]:
        return [range(*ends) for ends in zip(self._rows, self._rows[1:])]

    def balance(self, finished_s: Sequence[float]) -> None:
        """Moves each seam one step towards the side that finished later, timed from one start."""
        rows = self._rows
        step_s = _STEP_ROWS * sum(finished_s) / rows[-1]
        for seam in range(1, len(finished_s)):
            above_s = sum(finished_s[:seam]) / seam
            below_s = sum(finished_s[seam:]) / (len(finished_s) - seam)
            if abs(above_s - below_s) > step_s:
                moved = rows[seam] + (_STEP_ROWS if below_s > above_s else -_STEP_ROWS)
                if rows[seam - 1] + _MIN_BAND_ROWS <= moved <= rows[seam + 1] - _MIN_BAND_ROWS:
                    rows[seam] = moved
