"""Corrections that any source's frames may need before refinement."""

from __future__ import annotations

import copy
import dataclasses
import math
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.model_files import load_mask
from masktof_cam.formats.registration_files import load_registration
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.lens import Rays
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.phases import Phases
from masktof_cam.optics.registration import Registration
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


def _check_registration(registration: Registration | None, stream: StreamInfo) -> None:
    if registration is None:
        return
    if registration.image_size not in (None, (stream.width, stream.height)):
        raise MaskTofError(
            f"The registration is for images of {registration.image_size}, but {stream.source} "
            f"gives {(stream.width, stream.height)}. Calibrate at this size."
        )
    if stream.serial and registration.camera_serial not in ("", stream.serial):
        warn(
            f"The registration was made with camera {registration.camera_serial}, not "
            f"{stream.serial}."
        )


def _with_mask(registration: Registration | None, mask: Mask) -> Registration:
    if registration is None:
        raise UsageError(
            "--mask says which mask is in the rig, but not where it lies. Pass --calibration too, "
            "with the file from `masktof-cam calibrate`, or aligned."
        )
    if registration.mask_identity not in (None, mask.identity):
        raise UsageError(
            f"--mask names mask {mask.identity}, but the registration is for mask "
            f"{registration.mask_identity}. Leave one of them out."
        )
    return dataclasses.replace(registration, mask=registration.mask or mask)


def depth_per_distance(rays: Rays | None, origin: object) -> np.ndarray:
    """What turns distance along each ray into z."""
    if rays is None:
        raise MaskTofError(
            f"{origin} is read as distance along each ray, which needs its lens. Pass --intrinsics."
        )
    return 1 / np.sqrt(1 + np.square(rays.slopes).sum(0))


class Corrections:
    def __init__(self, options: SourceOptions, calibration: str | Path | None) -> None:
        self.options, self._has_calibration = options, calibration is not None
        self.registration = (
            None if calibration in (None, "none") else load_registration(calibration or "")
        )
        self.mask = load_mask(options.mask) if options.mask else None
        self._invalid_mm = invalid_ranges_mm(options)
        self._last: tuple[StreamInfo, StreamInfo, np.ndarray | None] | None = None

    def with_radial(self, is_radial: bool) -> Corrections:
        """A ROS source knows which of its topics are radial, and corrects those itself."""
        other = copy.copy(self)
        other.options, other._last = dataclasses.replace(self.options, radial=is_radial), None
        return other

    def __bool__(self) -> bool:
        is_of_a_rig = self._has_calibration or self.mask
        return bool(self._invalid_mm or self.options.radial or self.options.unmirror or is_of_a_rig)

    def _corrected_stream(self, info: StreamInfo) -> StreamInfo:
        if self._has_calibration:
            _check_registration(self.registration, info)
            info = dataclasses.replace(info, registration=self.registration)
        elif self.options.unmirror and info.registration:
            raise UsageError(
                "--unmirror would undo the mask's stored registration. Leave it out, or name a "
                "registration that was made with it: `masktof-cam export --calibration`."
            )
        if self.mask is not None:
            info = dataclasses.replace(info, registration=_with_mask(info.registration, self.mask))
        if not self.options.unmirror:
            return info
        return dataclasses.replace(
            info,
            rays=info.rays and Rays(_mirrored_xy(info.rays.slopes), info.rays.centre_z_mm),
            intrinsics=info.intrinsics and info.intrinsics.mirrored(info.width),
        )

    def _of(self, info: StreamInfo) -> tuple[StreamInfo, np.ndarray | None]:
        if self._last is None or self._last[0] is not info:
            share = depth_per_distance(info.rays, info.source) if self.options.radial else None
            self._last = info, self._corrected_stream(info), share
        return self._last[1:]

    def stream(self, info: StreamInfo) -> StreamInfo:
        return self._of(info)[0]

    def frame(self, frame: Frame, first: StreamInfo) -> Frame:
        """`first` describes the frames as they came."""
        stream, share = self._of(frame.stream_or(first))
        if stream.registration and stream.shape != first.shape:
            raise MaskTofError(f"{first.source} has changed its size, so the mask no longer fits.")
        depth_mm, xy_mm = frame.depth_mm, frame.xy_mm
        for low_mm, high_mm in self._invalid_mm:
            depth_mm = depth_mm * ((depth_mm < low_mm) | (depth_mm > high_mm))
        if self._invalid_mm and (phases := frame.phases):  # or --glare would bring them back
            phasors = phases.phasors * (depth_mm == frame.depth_mm)
            frame = dataclasses.replace(frame, phases=phases._replace(phasors=phasors))
        if share is not None:
            if xy_mm is not None:  # a file with a lens of its own
                share = depth_mm / np.sqrt(np.square(depth_mm) + np.square(xy_mm).sum(0) + 1e-6)
                xy_mm = xy_mm * share
            depth_mm = depth_mm * share
        changed = frame.changed_stream and stream
        frame = dataclasses.replace(frame, depth_mm=depth_mm, xy_mm=xy_mm, changed_stream=changed)
        if not self.options.unmirror:
            return frame
        images = {
            name: _flipped(getattr(frame, name))
            for name in ("depth_mm", "amplitude", "color", "truth_mm", "out_of_range")
        }
        if frame.phases is not None:
            phasors, frequencies_hz, share = frame.phases
            images["phases"] = Phases(phasors[..., ::-1], frequencies_hz, _flipped(share))
        return dataclasses.replace(
            frame, xy_mm=None if xy_mm is None else _mirrored_xy(xy_mm), **images
        )


class CorrectedSource(Source):
    def __init__(self, source: Source, corrections: Corrections) -> None:
        self._source, self._corrections = source, corrections
        self.info, self.paths = corrections.stream(source.info), source.paths
        self.reading = source.reading and source.reading.radial_if(corrections.options.radial)
        self.left_out = source.left_out
        self.is_still = source.is_still
        self.is_whole = source.is_whole

    def __iter__(self) -> Iterator[Frame]:
        return (self._corrections.frame(frame, self._source.info) for frame in self._source)

    def check(self) -> None:
        self._source.check()

    def interrupt(self) -> None:
        self._source.interrupt()

    def close(self) -> None:
        self._source.close()
