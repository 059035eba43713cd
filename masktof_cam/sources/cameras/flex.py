"""The Helios Flex, a MIPI module with a C library of its own."""

from __future__ import annotations

import contextlib
import ctypes
import queue
import signal
import threading
import time
from typing import Any, NamedTuple, Sequence

import numpy as np

from masktof_cam.errors import CameraError, UsageError, warn
from masktof_cam.formats.helios import MM_PER_COUNT, PixelCoding, XyzImage
from masktof_cam.frame import check_image_size
from masktof_cam.sources.cameras import flex_library as af
from masktof_cam.sources.cameras.camera import CameraDriver, CameraListing, Grab
from masktof_cam.sources.options import SourceOptions

_ABCY16S = 2
_UNBLOCK_WAIT_S = 1.0


class _Parameter(NamedTuple):
    owner: str  # "Device" or "Stream"
    selector: int
    code: int
    meanings: Sequence[object] = ()  # of an enumeration's numbers


_PARAMETERS = {
    "range_mode": _Parameter("Device", 0, af.INT32, (1500, 6000)),
    "exposure_us": _Parameter("Device", 2, af.INT32, (1000, 250)),
    "gain": _Parameter("Device", 8, af.INT32, ("low", "high")),
    "scan_mode": _Parameter("Stream", 0, af.INT32, ("processed", "raw")),
    "confidence_filter": _Parameter("Stream", 1, af.BOOL),
    "confidence_threshold": _Parameter("Stream", 2, af.UINT16),
    "spatial_filter": _Parameter("Stream", 3, af.BOOL),
    "accumulation": _Parameter("Stream", 4, af.UINT32),
    "pixel_format": _Parameter("Stream", 5, af.INT32, ("Mono8", "Mono16", "ABCY16s")),
    "amplitude_gain": _Parameter("Stream", 6, af.FLOAT64),
}


def _wanted_values(options: SourceOptions) -> dict[str, Any]:
    """What to set, in order. Checked before the camera is touched."""
    mode = str(options.range_mode or 1500).lower().replace("distance", "").replace("mm", "")
    threshold = options.confidence_threshold
    wanted: dict[str, Any] = {
        "range_mode": int(mode) if mode.isdecimal() else mode,
        "scan_mode": "processed",
        "pixel_format": "ABCY16s",
        "exposure_us": options.exposure_us,
        "gain": options.gain,
        "spatial_filter": options.camera_filters,
        "accumulation": 1 if options.accumulation is None else options.accumulation,
        "confidence_filter": None if threshold is None else threshold > 0,
        "confidence_threshold": threshold or None,
    }
    wanted = {name: value for name, value in wanted.items() if value is not None}
    for name, value in wanted.items():
        flag, meanings = "--" + name.replace("_", "-"), _PARAMETERS[name].meanings
        if meanings and value not in meanings:
            raise UsageError(
                f"The Helios Flex offers {flag} {' or '.join(map(str, meanings))}, not {value}."
            )
        if name in ("accumulation", "confidence_threshold") and not 1 <= value <= 65535:
            raise UsageError(f"{flag} {value} is out of range for the Helios Flex.")
    return wanted


def list_cameras() -> list[CameraListing]:
    library = af.FlexLibrary()
    with contextlib.ExitStack() as held:
        root = library.handle("AFInitLib")
        held.callback(library.call, "AFCloseLib", root)
        if not library.device_count(root):
            return []
        device = library.handle("AFDeviceOpenByIndex", root, 0)
        held.callback(library.call, "AFDeviceClose", device)
        return [CameraListing("flex", *_model_and_serial(library, device), "MIPI")]


def _model_and_serial(library: af.FlexLibrary, device: ctypes.c_void_p) -> tuple[str, str]:
    return (
        library.get_or("Helios Flex", "AFDevGetInfo", device, 1, af.STRING),
        str(library.get_or("", "AFDevGetInfo", device, 0, af.UINT64)),
    )


class _Reader(threading.Thread):
    """Makes the buffer call, which has no timeout, where a stall holds up nothing else."""

    def __init__(self, library: af.FlexLibrary, stream: ctypes.c_void_p, uses_planes: bool) -> None:
        super().__init__(name="flex-reader", daemon=True)
        self._library, self._stream, self._uses_planes = library, stream, uses_planes
        self.should_stop = threading.Event()
        self.results: queue.Queue[Grab | Exception] = queue.Queue(2)

    def run(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
        while not self.should_stop.is_set():
            try:
                result: Grab | Exception = self._read()
            except Exception as error:  # raised again in the grabbing thread
                if getattr(error, "status", 0) in (af.STATUS_TIMEOUT, af.STATUS_NO_DATA):
                    time.sleep(0.002)
                    continue
                result = error
            while not self.should_stop.is_set():
                with contextlib.suppress(queue.Full):
                    self.results.put(result, timeout=0.05)
                    break
            if isinstance(result, Exception):
                return

    def _read(self) -> Grab:
        buffer = self._library.handle("AFStreamGetBuffer", self._stream)
        try:
            width, height = (
                self._library.get("AFBufferGetInfo", buffer, n, af.SIZE) for n in (3, 4)
            )
            check_image_size(width, height, "The Flex's frame")
            counts = None if self._uses_planes else self._interleaved(buffer, (height, width))
            if counts is None and not self._uses_planes:
                self._uses_planes = True
                warn(
                    "The Flex's buffers are not whole ABCY16s frames, so its float planes are read."
                )
            return Grab(self._planes(buffer, (height, width)) if counts is None else counts)
        finally:
            self._library.call("AFStreamReleaseBuffer", self._stream, buffer)

    def _copied(
        self, buffer: ctypes.c_void_p, selector: int, shape: tuple[int, ...], dtype: type
    ) -> np.ndarray | None:
        address = self._library.get_or(None, "AFBufferGetInfo", buffer, selector, af.POINTER_TYPE)
        if not address:
            return None
        array: np.ndarray = np.empty(shape, dtype)
        ctypes.memmove(array.ctypes.data, address, array.nbytes)
        return array

    def _interleaved(self, buffer: ctypes.c_void_p, shape: tuple[int, int]) -> np.ndarray | None:
        size_bytes, layout = (
            self._library.get_or(0, "AFBufferGetInfo", buffer, n, af.SIZE) for n in (0, 2)
        )
        if layout != _ABCY16S or size_bytes < shape[0] * shape[1] * 8:
            return None
        return self._copied(buffer, 1, (*shape, 4), np.uint16)

    def _planes(self, buffer: ctypes.c_void_p, shape: tuple[int, int]) -> XyzImage:
        planes = [self._copied(buffer, selector, shape, np.float32) for selector in (5, 6, 7)]
        if any(plane is None for plane in planes):
            raise CameraError("a buffer has neither an ABCY16s frame nor float planes")
        xyz_mm = np.array(planes, np.float32)
        xyz_mm[:, ~(np.isfinite(xyz_mm).all(axis=0) & (xyz_mm[2] > 0))] = 0
        return XyzImage(xyz_mm[:2], xyz_mm[2], self._copied(buffer, 8, shape, np.uint16))


class FlexDriver(CameraDriver):
    name = "flex"

    def __init__(self, options: SourceOptions) -> None:
        self._wanted = _wanted_values(options)
        self._asked_for = {name for name in _PARAMETERS if getattr(options, name, None) is not None}
        self._asked_for |= {"spatial_filter"} if options.camera_filters else set()
        self._asked_for |= set() if options.confidence_threshold is None else {"confidence_filter"}
        if options.hdr is not None:
            raise UsageError("The Helios Flex has no --hdr.")
        self._library = af.FlexLibrary()
        self._handles: dict[str, ctypes.c_void_p] = {}
        self._reader: _Reader | None = None
        self._is_streaming = False

    def connect(self) -> None:
        library, handles = self._library, self._handles
        if self._reader is not None:
            raise CameraError("its library is still stuck in the last buffer call")
        handles["Library"] = library.handle("AFInitLib")
        if not library.device_count(handles["Library"]):
            raise CameraError(
                "No Helios Flex is attached. Check its ribbon cable and kernel driver."
            )
        device = handles["Device"] = library.handle("AFDeviceOpenByIndex", handles["Library"], 0)
        mode, *others = self._wanted
        self._set(mode)  # the library refuses a stream until it has a mode
        stream = handles["Stream"] = library.handle("AFStreamOpen", device)
        library.call("AFStreamStart", stream)
        self._is_streaming = True
        refused = [name for name in others if not self._set(name)]
        model, self.serial = _model_and_serial(library, device)
        unit, coordinates = (
            library.get_or(0, "AFStreamGetInfo", stream, n, af.INT32) for n in (0, 1)
        )
        stated_mm = [
            library.get_or(None, "AFStreamGetInfo", stream, n, af.FLOAT64) for n in (2, 3, 4)
        ]
        if None in stated_mm and "pixel_format" not in refused:
            warn(
                "The Flex does not give its scale, "
                f"so its manual's {MM_PER_COUNT} mm a count is used."
            )
        scale_mm = tuple(MM_PER_COUNT if scale is None else scale for scale in stated_mm)
        if unit or coordinates or not all(0.001 < scale < 100 for scale in scale_mm):
            raise CameraError(
                f"The Flex reports unit {unit}, coordinate system {coordinates} and "
                f"scale {scale_mm}; "
                "only Cartesian millimetres are supported."
            )
        self.coding = PixelCoding(True, scale_mm)
        self.settings = {name: self._read_back(name) for name in _PARAMETERS}
        self.settings.update(model=model, scale_mm=list(scale_mm))
        for name, value in self._wanted.items():
            if self.settings[name] not in (value, None) and name not in refused:
                warn(
                    f"The Flex's {name} was set to {value}, but reads back as "
                    f"{self.settings[name]}."
                )
        self._reader = _Reader(library, stream, uses_planes="pixel_format" in refused)
        self._reader.start()

    def _set(self, name: str) -> bool:
        """A refusal is an error only if the user asked for this."""
        owner, selector, code, meanings = _PARAMETERS[name]
        value = self._wanted[name]
        try:
            number = meanings.index(value) if meanings else value
            self._library.set(f"AF{owner}SetParam", self._handles[owner], selector, code, number)
        except af.FlexError as error:
            failure = f"Cannot set {name.replace('_', ' ')} to {value}. {error}"
            if name in self._asked_for:
                raise CameraError(failure) from error
            instead = (
                "Its float planes are read instead."
                if name == "pixel_format"
                else "It stays as it was."
            )
            warn(f"{failure} {instead}")
            return False
        return True

    def _read_back(self, name: str) -> object:
        owner, selector, code, meanings = _PARAMETERS[name]
        try:
            value = self._library.get(f"AF{owner}GetParam", self._handles[owner], selector, code)
        except af.FlexError:
            return None
        return meanings[value] if value in range(len(meanings)) else value

    def grab(self, timeout_s: float) -> Grab | None:
        assert self._reader is not None
        try:
            result = self._reader.results.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if isinstance(result, Exception):
            raise result
        return result

    def _quietly(self, function: str, handle: ctypes.c_void_p | None) -> None:
        if handle is not None:
            with contextlib.suppress(af.FlexError):
                self._library.call(function, handle)

    def disconnect(self) -> None:
        reader = self._reader
        if reader is not None:
            reader.should_stop.set()
            reader.join(_UNBLOCK_WAIT_S / 4)
        if self._is_streaming:
            self._is_streaming = False
            # Stopping should end a stalled buffer call, but might just as well wait for it.
            stopper = threading.Thread(
                target=self._quietly, args=("AFStreamStop", self._handles["Stream"]), daemon=True
            )
            stopper.start()
            stopper.join(_UNBLOCK_WAIT_S if reader and reader.is_alive() else None)
        if reader is not None:
            reader.join(_UNBLOCK_WAIT_S)
            if reader.is_alive():  # closing would free what that call is still using
                warn(
                    "The Flex is stuck in a buffer call; "
                    "it will be released when this process ends."
                )
                return
        self._reader = None
        for owner, function in (
            ("Stream", "AFStreamClose"),
            ("Device", "AFDeviceClose"),
            ("Library", "AFCloseLib"),
        ):
            self._quietly(function, self._handles.pop(owner, None))
