"""Corrections that any source's frames may need before refinement."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError
from masktof_cam.frame import Frame
from masktof_cam.optics.lens import Rays
from masktof_cam.sources.base import Source
from masktof_cam.sources.options import SourceOptions

#: A single value also matches what converting its units has made of it.
_ROUNDING_MM = 0.01


def _range_mm(stated: Any) -> tuple[float, float]:
    ends = stated.split(":") if isinstance(stated, str) else stated
    ends = list(ends) if isinstance(ends, (list, tuple)) else [ends]
    try:
        low, high = ends * 2 if len(ends) == 1 and ends != [""] else ends
        low, high = float(low or 0), math.inf if high in ("", None) else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low <= high or (low, high) == (0, math.inf):
        raise UsageError(
            f"--invalid-mm takes a depth or a range, such as 3400, 3000: or :150, not {stated!r}."
        )
    return low - _ROUNDING_MM, high + _ROUNDING_MM


def invalid_ranges_mm(options: SourceOptions) -> list[tuple[float, float]]:
    stated = options.invalid_mm
    return [
        _range_mm(each) for each in ([stated] if isinstance(stated, (str, int, float)) else stated)
    ]


def _flipped(image: np.ndarray | None) -> Any:
    return None if image is None else np.ascontiguousarray(image[:, ::-1])


def _mirrored_xy(xy: np.ndarray) -> np.ndarray:
    return np.stack([-xy[0, :, ::-1], xy[1, :, ::-1]])


class CorrectedSource(Source):
    def __init__(self, source: Source, options: SourceOptions) -> None:
        self._source, self._options = source, options
        self._invalid_mm = invalid_ranges_mm(options)
        self.info = info = source.info
        self._depth_per_distance = None
        if options.radial:
            if info.rays is None:
                raise MaskTofError(f"--radial needs the lens of {info.source}. Pass --intrinsics.")
            self._depth_per_distance = 1 / np.sqrt(1 + np.square(info.rays.slopes).sum(0))
        if options.unmirror:
            self.info = dataclasses.replace(
                info,
                rays=info.rays and Rays(_mirrored_xy(info.rays.slopes), info.rays.centre_z_mm),
                intrinsics=info.intrinsics and info.intrinsics.mirrored(info.width),
            )

    def _corrected(self, frame: Frame) -> Frame:
        depth_mm, xy_mm = frame.depth_mm, frame.xy_mm
        for low_mm, high_mm in self._invalid_mm:
            depth_mm = depth_mm * ((depth_mm < low_mm) | (depth_mm > high_mm))
        if (share := self._depth_per_distance) is not None:
            if xy_mm is not None:  # a file with a lens of its own
                share = depth_mm / np.sqrt(np.square(depth_mm) + np.square(xy_mm).sum(0) + 1e-6)
                xy_mm = xy_mm * share
            depth_mm = depth_mm * share
        frame = dataclasses.replace(frame, depth_mm=depth_mm, xy_mm=xy_mm)
        if not self._options.unmirror:
            return frame
        images = {
            name: _flipped(getattr(frame, name))
            for name in ("depth_mm", "amplitude", "color", "truth_mm")
        }
        return dataclasses.replace(
            frame, xy_mm=None if xy_mm is None else _mirrored_xy(xy_mm), **images
        )

    def __iter__(self) -> Iterator[Frame]:
        return map(self._corrected, self._source)

    def check(self) -> None:
        self._source.check()

    def interrupt(self) -> None:
        self._source.interrupt()

    def close(self) -> None:
        self._source.close()
