"""Sets and reads a GigE Helios's nodes, checked against what that camera offers."""

from __future__ import annotations

import re
from typing import Any

from masktof_cam.errors import CameraError, MaskTofError, UsageError, warn
from masktof_cam.formats.helios import PixelCoding
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.sources.options import SourceOptions

#: Best first: unsigned reaches twice as far, and Y is the amplitude.
_FORMATS = ("Coord3D_ABCY16", "Coord3D_ABCY16s", "Coord3D_ABC16", "Coord3D_ABC16s")
_FILTERS = ("Scan3dSpatialFilterEnable", "Scan3dFlyingPixelsRemovalEnable")
_RECORDED = (
    "DeviceModelName",
    "DeviceFirmwareVersion",
    "PixelFormat",
    "TriggerMode",
    "Scan3dModeSelector",
    "Scan3dOperatingMode",
    "ExposureTimeSelector",
    "ConversionGain",
    "Scan3dImageAccumulation",
    "Scan3dConfidenceThresholdEnable",
    "Scan3dConfidenceThresholdMin",
    *_FILTERS,
    "Scan3dFlyingPixelsDistanceThreshold",
    "Scan3dAmplitudeGain",
    "Scan3dDistanceMin",
    "Scan3dHDRMode",
    "AcquisitionFrameRate",
)


class Nodes:
    """Remembers each look-up: the SDK scans every node for suggestions on a miss."""

    def __init__(self, nodemap: Any) -> None:
        self._nodemap = nodemap
        self._found: dict[str, Any] = {}

    def find(self, name: str) -> Any:
        if name not in self._found:
            try:
                self._found[name] = self._nodemap.get_node(name)
            except (ValueError, KeyError):
                self._found[name] = None
        return self._found[name]

    def read(self, name: str) -> Any:
        node = self.find(name)
        return node.value if node is not None and node.is_readable else None

    def choices(self, name: str) -> list[str]:
        node = self.find(name)
        return [] if node is None else list(node.enumentry_names)

    def write(self, name: str, value: bool | int | str, flag: str | None = None) -> None:
        """A missing node is an error only if the user asked for it, with `flag`."""
        node = self.find(name)
        if node is None or not (node.is_readable or node.is_writable):
            if flag:
                raise UsageError(f"This camera has no {name}, so {flag} does not apply.")
            return
        if type(value) is int and not node.min <= value <= node.max:
            raise UsageError(f"This camera offers {flag} {node.min} to {node.max}, not {value}.")
        if node.is_writable:
            node.value = value
        elif node.value != value:
            raise CameraError(
                f"{name} cannot be set. Close ArenaView, or whatever else holds the camera."
            )


def _number_in(choice: str) -> float | None:
    found = re.search(r"\d+(_\d+)?", choice)
    return float(found[0].replace("_", ".")) if found else None


def _choose(nodes: Nodes, name: str, wanted: str | float | None, flag: str) -> None:
    """By an entry's name, or by the number in it: 62.5 is Exp62_5Us."""
    if wanted is None:
        return
    offered = nodes.choices(name)
    text = f"{wanted:g}" if isinstance(wanted, float) else str(wanted).lower()
    number = float(found[1]) if (found := re.fullmatch(r"(\d+(?:\.\d+)?)(mm)?", text)) else -1
    matches = [
        choice for choice in offered if choice.lower() == text or _number_in(choice) == number
    ]
    if offered and not matches:
        raise UsageError(f"This camera offers {flag} {', '.join(offered)}; not {text}.")
    # The shorter name is the ordinary mode, where a high-speed one has the same range.
    nodes.write(name, min(matches, key=len, default=text), flag)


def measures_depth(nodes: Nodes) -> bool:
    """In raw mode, a Helios offers none of its 3D formats."""
    has_format = any(name in nodes.choices("PixelFormat") for name in _FORMATS)
    return has_format or "Processed" in nodes.choices("Scan3dModeSelector")


def _restore(nodes: Nodes, name: str, usual: str) -> None:
    """Settings survive between programs."""
    if (left := nodes.read(name)) not in (None, usual) and usual in nodes.choices(name):
        nodes.write(name, usual)
        warn(f"The camera's {name} had been left at {left}, and is now {usual}.")


def configure(nodes: Nodes, options: SourceOptions) -> None:
    _restore(nodes, "Scan3dModeSelector", "Processed")
    _restore(nodes, "TriggerMode", "Off")
    uses_hdr = options.hdr is not None and options.hdr.lower() != "off"
    if uses_hdr and options.accumulation not in (None, 1):
        raise UsageError("A camera cannot use --accumulation while --hdr is on.")
    # Off first in any case: while it is on, accumulation and exposure cannot be set.
    if uses_hdr:
        nodes.write("Scan3dHDRMode", "Off")
    else:
        _restore(nodes, "Scan3dHDRMode", "Off")
    offered = [name for name in _FORMATS if name in nodes.choices("PixelFormat")]
    if not offered:
        raise CameraError("This camera has no 3D pixel format, so it is not a Helios.")
    _choose(nodes, "Scan3dOperatingMode", options.range_mode, "--range-mode")
    _choose(nodes, "ExposureTimeSelector", options.exposure_us, "--exposure-us")
    _choose(nodes, "ConversionGain", options.gain, "--gain")
    nodes.write("PixelFormat", offered[0])
    nodes.write("AcquisitionMode", "Continuous")
    # Settings survive between programs, so these are set even when they are the default.
    if options.accumulation is None:
        nodes.write("Scan3dImageAccumulation", 1)
    else:
        nodes.write("Scan3dImageAccumulation", int(options.accumulation), "--accumulation")
    _choose(nodes, "Scan3dHDRMode", options.hdr if uses_hdr else None, "--hdr")
    for name in _FILTERS:
        nodes.write(name, bool(options.camera_filters))
    if (threshold := options.confidence_threshold) is not None:
        nodes.write("Scan3dConfidenceThresholdEnable", bool(threshold), "--confidence-threshold")
        if threshold:
            nodes.write("Scan3dConfidenceThresholdMin", int(threshold), "--confidence-threshold")


def read_settings(nodes: Nodes) -> dict[str, Any]:
    return {name: value for name in _RECORDED if (value := nodes.read(name)) is not None}


def read_coding(nodes: Nodes) -> PixelCoding:
    """Read after `configure`, as the mode and the format may change the scale."""
    scales, offsets = [], []
    for axis in "ABC":
        nodes.write("Scan3dCoordinateSelector", f"Coordinate{axis}")
        scales.append(nodes.read("Scan3dCoordinateScale"))
        offsets.append(nodes.read("Scan3dCoordinateOffset"))
    if not all(scales):
        raise CameraError("This camera gives no Scan3dCoordinateScale. Update its firmware.")
    signed = [
        name for name in _FORMATS if name.endswith("s") and name in nodes.choices("PixelFormat")
    ]
    if None in offsets and nodes.read("PixelFormat") not in signed:
        if not signed:
            raise CameraError(
                "This camera gives unsigned points but no offset. Update its firmware."
            )
        nodes.write("PixelFormat", signed[0])  # old firmware; signed points need no offset
        return read_coding(nodes)
    if nodes.read("PixelFormat") in signed:
        return PixelCoding(True, tuple(scales))
    return PixelCoding(False, tuple(scales), tuple(offsets))


def read_intrinsics(nodes: Nodes) -> Intrinsics | None:
    names = ("FocalLengthX", "FocalLengthY", "OpticalCenterX", "OpticalCenterY")
    fx, fy, cx, cy = pinhole = [nodes.read("Calib" + name) for name in names]
    if None in pinhole:
        return None
    terms = []
    for entry in (f"Value{n}" for n in range(8)):
        if entry in nodes.choices("CalibLensDistortionValueSelector"):
            nodes.write("CalibLensDistortionValueSelector", entry)
            terms.append(nodes.read("CalibLensDistortionValue") or 0.0)
    try:
        return Intrinsics(fx, fy, cx, cy, tuple(terms if any(terms[5:]) else terms[:5]))
    except MaskTofError:
        warn("The camera's stored intrinsics are not usable; its lens is fitted from its points.")
        return None
