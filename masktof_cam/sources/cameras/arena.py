"""The GigE Helios and Helios2 cameras, through Lucid's arena_api."""

from __future__ import annotations

import contextlib
import ctypes
import importlib
import os
import sys
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import CameraError, MaskTofError, warn
from masktof_cam.frame import check_image_size
from masktof_cam.sources.cameras import arena_nodes
from masktof_cam.sources.cameras.camera import CameraDriver, CameraListing, Grab
from masktof_cam.sources.options import SourceOptions

_STREAM_BUFFERS = 12
#: Other names are opened to see what formats they have, except those of Lucid's 2D families.
_HELIOS_MODELS, _FLAT_MODELS = ("HL", "HT", "HELIOS"), ("TRI", "TRT", "PHX", "ATL", "ATP", "ATX")
#: Opening one of these again would give the same device, and closing that would end its stream.
_open_serials: set[str] = set()
_undestroyed: dict[str, Any] = {}
#: By pixel format number, as one old header gives a signed format the unsigned one's name.
_CHANNELS_AND_SIGN = {
    0x82400403: (4, False),
    0x82400400: (4, True),
    0x023000B9: (3, False),
    0x82300401: (3, True),
}


@contextlib.contextmanager
def _sdk_errors(doing: str, remedy: str = "") -> Iterator[None]:
    """The SDK raises built-in types, down to a bare BaseException."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit, MaskTofError):
        raise
    except BaseException as error:
        reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise CameraError(f"arena_api failed {doing}: {reason}. {remedy}".strip()) from error


def _system() -> Any:
    with _sdk_errors(
        "to import", "Install Lucid's Arena SDK and its arena_api wheel; see docs/cameras.md."
    ):
        # It runs `pip show` as it loads, which has to be this environment's pip.
        search_path = os.environ.get("PATH", os.defpath)
        os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + search_path
        try:
            return importlib.import_module("arena_api.system").system
        finally:
            os.environ["PATH"] = search_path


def _discover(system: Any) -> list[dict[str, Any]]:
    with _sdk_errors("to find cameras"):
        return list(system.device_infos)


def _destroy(system: Any, device: Any) -> bool:
    with contextlib.suppress(CameraError), _sdk_errors("to close"):
        system.destroy_device(device)
        return True
    return False


def _release(system: Any, serial: str, device: Any) -> None:
    """With the cable out, either call may fail. The other must still be tried."""
    with contextlib.suppress(CameraError), _sdk_errors("to stop"):
        device.stop_stream()
    if not _destroy(system, device):
        _undestroyed[serial] = device


def _create(system: Any, found: dict[str, Any]) -> Any:
    """The SDK keeps a device that it failed to destroy, and would hand that out again."""
    dead = _undestroyed.pop(found["serial"], None)
    if dead is not None and not _destroy(system, dead):
        # It has no call to forget one, and its table by MAC address is private.
        for table in vars(system).values():
            if isinstance(table, dict) and table.get(found["mac"]) is dead:
                del table[found["mac"]]
    # The entry goes back unchanged: with any field altered, the SDK opens camera 0.
    (device,) = system.create_device(found)
    return device


def _is_helios(system: Any, found: dict[str, Any]) -> bool:
    model = str(found["model"]).upper()
    if model.startswith(_HELIOS_MODELS) or found["serial"] in _open_serials:
        return True
    if model.startswith(_FLAT_MODELS):
        return False
    try:
        with _sdk_errors("to open the camera"):
            device = _create(system, found)
            try:
                return arena_nodes.measures_depth(arena_nodes.Nodes(device.nodemap))
            finally:
                _release(system, found["serial"], device)
    except CameraError as error:
        warn(f"Cannot tell whether {found['model']} {found['serial']} is a depth camera. {error}")
        return False


def list_cameras() -> list[CameraListing]:
    system = _system()
    return [
        CameraListing(f"arena:{found['serial']}", found["model"], found["serial"], found["ip"])
        for found in _discover(system)
        if _is_helios(system, found)
    ]


class ArenaDriver(CameraDriver):
    def __init__(self, serial: str, options: SourceOptions) -> None:
        self.serial, self._options = serial, options
        self._system = _system()
        self._device: Any = None

    def _find(self) -> dict[str, Any]:
        everything = _discover(self._system)
        matches = [
            found
            for found in everything
            if (found["serial"] == self.serial if self.serial else _is_helios(self._system, found))
        ]
        if len(matches) == 1:
            return matches[0]
        seen = ", ".join(f"{found['model']} {found['serial']}" for found in everything) or "none"
        if matches:
            raise CameraError(
                f"Several cameras answered ({seen}). Choose one with --source arena:SERIAL."
            )
        which = f"camera {self.serial}" if self.serial else "Helios"
        raise CameraError(
            f"No {which} answered (found: {seen}). Check its power, cable and subnet."
        )

    def connect(self) -> None:
        found = self._find()
        self.serial, self.name = found["serial"], f"arena:{found['serial']}"
        with _sdk_errors(
            "to open the camera", "Check its subnet, and close ArenaView if it is open."
        ):
            self._device = _create(self._system, found)
            _open_serials.add(self.serial)
            nodes, stream = (
                arena_nodes.Nodes(m) for m in (self._device.nodemap, self._device.tl_stream_nodemap)
            )
            arena_nodes.configure(nodes, self._options)
            self.coding = arena_nodes.read_coding(nodes)
            self.intrinsics = arena_nodes.read_intrinsics(nodes)
            self.settings = arena_nodes.read_settings(nodes)
            self.settings.update(
                scale_mm=list(self.coding.scale_mm), offset_mm=list(self.coding.offset_mm)
            )
            stream.write("StreamBufferHandlingMode", "OldestFirst")
            stream.write("StreamAutoNegotiatePacketSize", True)
            stream.write("StreamPacketResendEnable", True)
            self._device.start_stream(_STREAM_BUFFERS)

    def grab(self, timeout_s: float) -> Grab | None:
        with _sdk_errors("to get a frame"):
            try:
                buffer = self._device.get_buffer(timeout=max(1, round(timeout_s * 1000)))
            except TimeoutError:
                is_connected = getattr(self._device, "is_connected", None)  # not in older SDKs
                if is_connected is not None and not is_connected():
                    raise CameraError("the link is down") from None
                return None
            try:
                return self._copy(buffer)
            finally:
                self._device.requeue_buffer(buffer)

    def _copy(self, buffer: Any) -> Grab | None:
        if buffer.is_incomplete:
            self.incomplete_frames += 1  # the next frame's id counts it as missed
            return None
        channels, is_signed = _CHANNELS_AND_SIGN.get(int(buffer.pixel_format), (0, None))
        if is_signed != self.coding.is_signed:
            raise CameraError(
                f"it sends pixel format {int(buffer.pixel_format):#x}, not the one that was set"
            )
        check_image_size(buffer.width, buffer.height, "The camera's frame")
        counts = np.empty((buffer.height, buffer.width, channels), np.uint16)
        if buffer.padding_x or buffer.size_filled < counts.nbytes:
            raise CameraError("its buffers are padded, or smaller than their image")
        ctypes.memmove(counts.ctypes.data, buffer.pdata, counts.nbytes)
        return Grab(counts, int(buffer.frame_id), int(buffer.timestamp_ns))

    def disconnect(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            _open_serials.discard(self.serial)
            _release(self._system, self.serial, device)
