"""What a user may say about a source. Imports no NumPy, so `--help` stays quick."""

from __future__ import annotations

import dataclasses
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Collection, Sequence

from masktof_cam.errors import UsageError

CAMERA_OPTIONS = (
    "range_mode",
    "exposure_us",
    "gain",
    "accumulation",
    "confidence_threshold",
    "camera_filters",
    "timeout_s",
    "reconnect_s",
    "hdr",
)
LENS_OPTIONS = ("intrinsics", "intrinsics_size")
_OF_DEPTH = ("depth_units", "depth_bits", "radial")
FILE_OPTIONS = (*LENS_OPTIONS, *_OF_DEPTH, "amplitude", "size", "raw_format", "frequency_mhz")
ROS_OPTIONS = (
    *LENS_OPTIONS,
    "size",
    "topic",
    "amplitude_topic",
    "camera_info_topic",
    "driver",
    *_OF_DEPTH,
)
MHZ_RANGE, MOST_FREQUENCIES = (0.1, 10_000), 8
RAW_FORMATS = (
    "abcy16",
    "abcy16s",
    "abc16",
    "abc16s",
    "abc32f",
    "uint16",
    "int16",
    "float32",
    "float64",
)


def frequencies_mhz(stated: Any) -> tuple[float, ...]:
    """From a number, several, or text such as 80,100."""
    try:
        parts = stated if hasattr(stated, "__len__") and not isinstance(stated, str) else [stated]
        values = tuple(float(n) for part in parts for n in re.split("[,+]", str(part)))
    except (TypeError, ValueError):
        values = ()
    if not 0 < len(values) <= MOST_FREQUENCIES or not all(
        MHZ_RANGE[0] <= mhz <= MHZ_RANGE[1] for mhz in values
    ):
        raise UsageError(f"--frequency-mhz takes megahertz, such as 20 or 80,100, not {stated!r}.")
    return values


@dataclass(frozen=True)
class SourceOptions:
    range_mode: str | None = None
    exposure_us: float | None = None
    gain: str | None = None
    accumulation: int | None = None
    confidence_threshold: int | None = None
    camera_filters: bool = False
    timeout_s: float | None = None
    intrinsics: str | Path | None = None
    depth_units: str | float | None = None
    amplitude: str | Path | None = None
    size: tuple[int, int] | None = None
    raw_format: str | None = None
    reconnect_s: float | None = None
    hdr: str | None = None
    topic: str | None = None
    amplitude_topic: str | None = None
    radial: bool = False
    unmirror: bool = False
    #: Values, or (low, high) ranges, or the same as text: "3400", "3000:".
    invalid_mm: Sequence[Any] | float | str = ()
    intrinsics_size: tuple[int, int] | None = None
    camera_info_topic: str | None = None
    driver: str | None = None
    depth_bits: int | None = None
    mask: str | Path | None = None  # the one in the rig, if its registration does not name it
    frequency_mhz: Any = None  # one number or several, for a bare array of raw phases

    def __post_init__(self) -> None:
        """A program may give the lens as numbers. A negative fx says that images are mirrored."""
        spec: Any = self.intrinsics
        if not isinstance(spec, (str, os.PathLike, type(None))):
            from masktof_cam.optics.lens import as_intrinsics

            lens = as_intrinsics(spec)
            spec = ",".join(map(repr, (lens.fx, lens.fy, lens.cx, lens.cy, *lens.distortion)))
        if isinstance(spec, str) and re.match(r"-[0-9.]+,", spec) and not Path(spec).exists():
            spec = spec[1:]
            object.__setattr__(self, "unmirror", True)
        object.__setattr__(self, "intrinsics", spec)
        if self.frequency_mhz is not None:
            object.__setattr__(self, "frequency_mhz", frequencies_mhz(self.frequency_mhz))
        if self.depth_bits not in (None, *range(8, 17)):
            raise UsageError(f"--depth-bits is from 8 to 16, not {self.depth_bits!r}.")
        if self.intrinsics_size is not None and min(self.intrinsics_size) < 1:
            raise UsageError(f"--intrinsics-size cannot be {self.intrinsics_size}.")

    def allow_only(self, honoured: Collection[str], kind: str) -> None:
        """An option that would be ignored is a mistake worth telling."""
        for field in dataclasses.fields(self):
            is_given = getattr(self, field.name) is not field.default
            if is_given and field.name not in (*honoured, "unmirror", "invalid_mm", "mask"):
                raise UsageError(f"--{field.name.replace('_', '-')} does not apply to {kind}.")
