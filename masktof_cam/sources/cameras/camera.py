"""What all real cameras share: a grabbing thread, bounded retries and counted gaps."""

from __future__ import annotations

import abc
import collections
import dataclasses
import itertools
import queue
import statistics
import threading
import time
from dataclasses import dataclass
from typing import Any, Iterator

import numpy as np

from masktof_cam.errors import CameraError, warn
from masktof_cam.formats.helios import PixelCoding, XyzImage
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.sources.base import Source
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import POINTS, Reading, Units, lens_words
from masktof_cam.sources.xyz import RayModel

_POLL_S = 0.1
_TIMEOUT_S = 2.0
_SLOWEST_FRAME_S = 1 / 7
_TIMEOUTS_BEFORE_RECONNECT = 2
#: A camera that has never given a frame is not rebooting, so it is not waited for.
_RECONNECTS_AT_START = 3
_RECONNECT_S, _BETWEEN_ATTEMPTS_S = 120.0, 1.0
_QUEUED_FRAMES = 16
_LAST_FRAME_ID = 65535  # ids then wrap to 1
#: Without frame ids, a shorter silence is more likely the scheduler than a lost frame.
_MIN_SILENCE_S = 0.15


@dataclass(frozen=True)
class CameraListing:
    source: str  # what to pass to --source
    model: str
    serial: str
    address: str = ""


@dataclass(frozen=True)
class Grab:
    #: H x W x channels of uint16 counts, or millimetres; copied out of the SDK's buffer.
    pixels: np.ndarray | XyzImage
    frame_id: int | None = None
    camera_timestamp_ns: int | None = None

    def image(self, coding: PixelCoding) -> XyzImage:
        return self.pixels if isinstance(self.pixels, XyzImage) else coding.decode(self.pixels)


class CameraDriver(abc.ABC):
    """One SDK. `connect` may follow `disconnect`; both may run on any thread, one at a time."""

    name: str
    serial: str = ""
    coding: PixelCoding
    intrinsics: Intrinsics | None = None
    settings: dict[str, Any]
    incomplete_frames: int = 0

    @abc.abstractmethod
    def connect(self) -> None:
        """Open, configure and start the camera, and set the attributes above."""

    @abc.abstractmethod
    def grab(self, timeout_s: float) -> Grab | None:
        """None if no whole frame came in time. Raises CameraError if the link failed."""

    @abc.abstractmethod
    def disconnect(self) -> None:
        """Release whatever is held. Never raises."""


class _GapCounter:
    """Counts lost frames by their ids, or estimates them from the silence."""

    def __init__(self) -> None:
        self._last_id: int | None = None
        self._last_s: float | None = None
        self._intervals_s: collections.deque[float] = collections.deque(maxlen=31)
        self._was_reconnected = False

    def note_reconnect(self) -> None:
        self._last_id, self._was_reconnected = None, True

    def missed_before(self, frame_id: int | None, now_s: float) -> int:
        last_id, last_s, was_reconnected = self._last_id, self._last_s, self._was_reconnected
        self._last_id, self._last_s, self._was_reconnected = frame_id, now_s, False
        if last_s is None:
            return 0
        period_s = max(statistics.median(self._intervals_s or [1 / 30]), 1e-3)
        is_silence = (
            now_s - last_s > max(_MIN_SILENCE_S, 2.5 * period_s) and len(self._intervals_s) > 0
        )
        self._intervals_s.append(now_s - last_s)
        if frame_id is not None and last_id is not None:
            skipped = frame_id - last_id - 1
            return skipped if skipped >= 0 else skipped % _LAST_FRAME_ID
        return (
            max(1, round((now_s - last_s) / period_s) - 1) if is_silence or was_reconnected else 0
        )


class CameraSource(Source):
    """The first frame gives the rays. The stream proper starts when iteration does."""

    def __init__(self, driver: CameraDriver, options: SourceOptions) -> None:
        self._driver = driver
        self._timeout_s = options.timeout_s or max(
            _TIMEOUT_S, (options.accumulation or 1) * _SLOWEST_FRAME_S
        )
        self._reconnect_s = _RECONNECT_S if options.reconnect_s is None else options.reconnect_s
        self._stop, self._is_wanted = threading.Event(), False
        self._gaps, self._outages = _GapCounter(), 0
        self._grabbed: queue.Queue[tuple[Grab, PixelCoding, int, int]] = queue.Queue(_QUEUED_FRAMES)
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._keep_grabbing, name="camera", daemon=True)
        try:
            driver.connect()
            first = self._next_grab(is_first=True)
            assert first is not None
            self._thread.start()
            image = first.image(driver.coding)
            self._rays = RayModel(image, driver.intrinsics, driver.coding.scale_mm[0])
        except BaseException:
            self.close()
            raise
        height, width = image.depth_mm.shape
        self.info = StreamInfo(
            driver.name,
            width,
            height,
            self._rays.rays,
            self._rays.intrinsics,
            driver.serial,
            driver.settings,
            is_live=True,
        )
        is_own = self._rays.intrinsics == driver.intrinsics
        self.reading = Reading(
            driver.name,
            Units(driver.coding.scale_mm[2], "the camera"),
            lens_words(self.info, "from the camera" if is_own else "fitted to its points"),
            None if image.amplitude is None else "from the camera",
            POINTS,
            "Lucid Helios",
            "its SDK",
        )

    def _wait_for_grab(self) -> Grab | None:
        incomplete = self._driver.incomplete_frames
        deadline_s = time.monotonic() + self._timeout_s * _TIMEOUTS_BEFORE_RECONNECT
        while time.monotonic() < deadline_s:
            grab = self._driver.grab(min(_POLL_S, self._timeout_s))
            if grab is not None or self._stop.is_set():
                return grab
        if self._driver.incomplete_frames > incomplete:
            raise CameraError("every frame arrives incomplete, as packets are being lost")
        raise CameraError(f"no frame came in {self._timeout_s * _TIMEOUTS_BEFORE_RECONNECT:g} s")

    def _next_grab(self, is_first: bool = False) -> Grab | None:
        """None only when stopping."""
        try:
            return self._wait_for_grab()
        except CameraError as error:
            first_cause = last_cause = str(error).rstrip(".")
        name, lost_s, self._outages = self._driver.name, time.monotonic(), self._outages + 1
        patience = (
            f"{_RECONNECTS_AT_START} times" if is_first else f"for up to {self._reconnect_s:g} s"
        )
        warn(f"{name}: {first_cause} (outage {self._outages}). Reconnecting {patience}.")
        for attempt in itertools.count():
            self._driver.disconnect()
            is_late = attempt and time.monotonic() - lost_s >= self._reconnect_s
            if is_late or not self._reconnect_s or (is_first and attempt == _RECONNECTS_AT_START):
                break
            if self._stop.wait(min(self._timeout_s, _BETWEEN_ATTEMPTS_S) if attempt else 0):
                return None
            try:
                self._driver.connect()
                self._gaps.note_reconnect()
                return self._wait_for_grab()
            except CameraError as error:
                last_cause = str(error).split(". ")[0].rstrip(".")
        latest = "" if last_cause == first_cause else f" (last: {last_cause})"
        raise CameraError(
            f"Lost {name}: {first_cause}, and {attempt} reconnects failed in "
            f"{time.monotonic() - lost_s:.0f} s{latest}. Check its cable and power, then run "
            "`masktof-cam doctor`."
        )

    def _keep_grabbing(self) -> None:
        missed = 0
        try:
            while not self._stop.is_set() and (grab := self._next_grab()) is not None:
                missed += self._gaps.missed_before(grab.frame_id, time.monotonic())
                try:
                    if self._is_wanted:
                        self._grabbed.put_nowait(
                            (grab, self._driver.coding, time.time_ns(), missed)
                        )
                    missed = 0
                except queue.Full:
                    missed += 1
        except BaseException as error:  # raised again in the reader's thread
            self._failure = error

    def __iter__(self) -> Iterator[Frame]:
        self._is_wanted, indices = True, itertools.count()
        while not self._stop.is_set():
            try:
                grab, coding, timestamp_ns, missed = self._grabbed.get(timeout=_POLL_S)
            except queue.Empty:
                if self._failure is not None and self._grabbed.empty():
                    raise self._failure from None
                continue
            pixels, rays = grab.pixels, self._rays
            shape = (pixels.depth_mm if isinstance(pixels, XyzImage) else pixels).shape[:2]
            if shape != self.info.shape:
                raise CameraError(f"{self._driver.name} changed its image size while streaming.")
            yield dataclasses.replace(
                rays.frame(pixels) if isinstance(pixels, XyzImage) else rays.decode(pixels, coding),
                index=next(indices),
                timestamp_ns=timestamp_ns,
                missed_before=missed,
                camera_timestamp_ns=grab.camera_timestamp_ns,
            )

    def interrupt(self) -> None:
        self._stop.set()

    def close(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join()
        self._driver.disconnect()
