"""How an input was read: every choice that decides where its points lie."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from masktof_cam.frame import StreamInfo


class Units(NamedTuple):
    mm_per_unit: float
    stated_by: str  # completes "from ..."


IN_MM = Units(1.0, "its format")
_ALONG_THE_RAY, POINTS = "distance along the ray", "z, with x and y"


class Reading(NamedTuple):
    input: str
    units: Units
    lens: str | None = None  # where it came from
    amplitude: str | None = None  # likewise
    holds: str = "z"  # or _ALONG_THE_RAY, or POINTS
    driver: str | None = None
    recognised_by: str | None = None
    coding: str | None = None  # of values that are not stored plainly

    def radial_if(self, is_radial: bool) -> Reading:
        return self._replace(holds=_ALONG_THE_RAY) if is_radial else self

    def line(self) -> str:
        mm_per_unit, stated_by = self.units
        units = {1.0: "mm", 1000.0: "m"}.get(mm_per_unit, f"{mm_per_unit:g} mm a count")
        driver = f"driver {self.driver or 'none'}"
        parts = (
            f"{driver}, by {self.recognised_by}" if self.recognised_by else driver,
            f"units {units}, from {stated_by}",
            self.coding,
            f"depth is {self.holds}",
            f"lens {self.lens or 'unknown'}",
            f"amplitude {self.amplitude or 'none'}",
        )
        return f"Read {self.input}: {'; '.join(filter(None, parts))}."

    def to_json(self) -> dict[str, Any]:
        return {
            "input": self.input,
            "driver": self.driver,
            "recognised_by": self.recognised_by,
            "mm_per_unit": self.units.mm_per_unit,
            "units_from": self.units.stated_by,
            "coding": self.coding,
            "depth": self.holds,
            "lens": self.lens,
            "amplitude": self.amplitude,
        }

    @property
    def manner(self) -> object:
        """Equal for numbered files that were read alike."""
        return self.units.mm_per_unit, re.sub(r"[0-9]+", "", self._replace(input="").line())


def lens_words(stream: StreamInfo, origin: str) -> str | None:
    """`origin` says where the stream's lens came from, if it has one."""
    if stream.intrinsics is None:
        return origin if stream.rays else None
    return f"fx {stream.intrinsics.fx:.1f} px, {origin}"
