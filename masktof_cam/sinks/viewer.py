"""Serves the newest frame to browsers. The pipeline only ever drops a frame into a slot here."""

from __future__ import annotations

import dataclasses
import html
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Callable, NamedTuple

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.colors import false_color, robust_range
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.sinks.cloud import (
    CloudOptions,
    frame_xy_mm,
    kept_points,
    make_vertices,
    save_vertices,
)
from masktof_cam.sinks.frame_colors import COLOR_MODES, ColorScale, color_scale, frame_colors
from masktof_cam.sinks.playback_controls import PlaybackControls
from masktof_cam.sinks.viewer_server import directions, start_server, stop_server

#: A full VGA cloud is 4.6 MB, so the view runs slower than the camera.
_REFRESH_S = 0.125
_THUMBNAIL_WIDTH_PX = 320
#: A flying pixel is one point wide, so a thinned cloud hides half of them.
_STRIDE_OF_DENSITY = {"full": 1, "quarter": 2}
#: A slow link shows a frame long after it was drawn, and it must still be there to save.
_KEPT_BYTES, _BYTES_A_PIXEL = 300 << 20, 18
_SAVE = "Save this frame"


class Place(NamedTuple):
    """Of a frame in a file."""

    number: int
    last: int
    has_ended: bool


def _legend_html(scale: ColorScale) -> str:
    ramp = false_color(np.linspace(0, 1, 16, dtype=np.float32)[None], 0, 1, scale.colormap)[0]
    stops = ",".join(f"rgb({red},{green},{blue})" for red, green, blue, _ in ramp)
    labels = "".join(f"<span>{html.escape(label)}</span>" for label in scale.legend)
    return (
        '<div style="margin:0 0.75em 0.5em;font-size:0.8em">'
        f'<div style="height:0.9em;background:linear-gradient(to right,{stops})"></div>'
        '<div style="display:flex;justify-content:space-between">'
        f"{labels}</div></div>"
    )


def _color_modes(frame: Frame) -> tuple[str, ...]:
    """Those that the frame has something for."""
    images = frame.depth_mm, frame.amplitude, frame.correction_mm, frame.confidence, frame.color
    return tuple(mode for mode, image in zip((*COLOR_MODES, "source"), images) if image is not None)


class Viewer:
    def __init__(
        self,
        stream: StreamInfo,
        host: str,
        port: int,
        snapshots: Path,
        options: CloudOptions,
        is_refining: bool = True,
    ) -> None:
        self._stream, self._host, self._snapshots, self.options = stream, host, snapshots, options
        self.status: Callable[[], str] = str
        self._newest: tuple[Frame, Frame, Place | None] | None = None
        #: What was drawn, by the label that the save button had with it.
        self._drawn: dict[str, tuple[Frame, CloudOptions, str]] = {}
        self._failure: Exception | None = None
        self._closing, self._saving = threading.Event(), ThreadPoolExecutor(1, "snapshot")
        self._server = start_server(host, port, f"masktof-cam: {stream.source}")
        self._server.scene.set_up_direction("-y")
        self.was_opened = False
        self._server.on_client_connect(lambda _client: setattr(self, "was_opened", True))
        self._cloud: Any = None
        gui, blank = self._server.gui, np.zeros((3, 4, 3), np.uint8)
        self._caption = gui.add_markdown("Waiting for a frame")
        self._buttons = {name: gui.add_button(name) for name in ("Refined", "Raw") if is_refining}
        for name, button in self._buttons.items():
            button.on_click(lambda _event, name=name: self._switch_to(name))
        self._switch_to("Refined" if is_refining else "Raw")
        self._color = gui.add_dropdown("Colour", (options.color,))
        self._legend = gui.add_html("")
        self._density = gui.add_dropdown("Points shown", tuple(_STRIDE_OF_DENSITY))
        self._paused = gui.add_checkbox("Pause", False)
        self._controls = None if stream.is_live else PlaybackControls(gui, self._paused)
        # A click on a group's button sends its label, which tells the frame that was on screen.
        self._save_button = gui.add_button_group("", (_SAVE,))
        self._save_button.on_click(self._on_save)
        self._saved = gui.add_text("Saved", "", disabled=True, multiline=True)
        self._images = {
            mode: gui.add_image(blank, label=mode.title(), format="jpeg")
            for mode in ("depth", "amplitude")
        }
        self._thread = threading.Thread(target=self._keep_drawing, name="viewer", daemon=True)
        self._thread.start()

    def directions(self) -> str:
        return directions(self._host, self._server.get_port())

    def _switch_to(self, version: str) -> None:
        self._version = version
        for name, button in self._buttons.items():
            button.color = None if name == version else "gray"
            button.icon = "eye" if name == version else "eye-off"

    def offer(self, raw: Frame, refined: Frame, place: Place | None = None) -> None:
        self._raise_if_failed()
        self._newest = raw, refined, place

    def move_to(self, place: Place) -> None:
        """With the same frame."""
        self._newest = self._newest and (*self._newest[:2], place)

    def _raise_if_failed(self) -> None:
        if self._failure is not None:
            raise self._failure

    def is_paused(self) -> bool:
        self._raise_if_failed()
        return bool(self._paused.value)

    def take_request(self, shown: int) -> int | None:
        """The number of a file's frame, if a browser has asked for one."""
        return self._controls.take_request(shown) if self._controls else None

    def _keep_drawing(self) -> None:
        shown = drawn = None
        try:
            while not self._closing.wait(_REFRESH_S):
                # A file waits while it is paused. A camera goes on, so the view holds a frame.
                if self._controls or not self._paused.value or shown is None:
                    shown = self._newest
                wanted = shown, self._version, self._color.value, self._density.value, self.options
                if shown and wanted != drawn and (drawn is None or self._server.get_clients()):
                    self._draw(*shown)
                    drawn = wanted
        except Exception as error:  # raised again in the pipeline
            self._failure = error

    def _color_mode(self, refined: Frame) -> str:
        modes = _color_modes(refined)
        if modes != self._color.options:
            if self._color.value not in modes:
                warn(f"The frame has no {self._color.value}, so the view is coloured by depth.")
            self._color.options = modes
        return str(self._color.value)

    def _draw(self, raw: Frame, refined: Frame, place: Place | None) -> None:
        version, mode, options = self._version, self._color_mode(refined), self.options
        frame, stride = refined, _STRIDE_OF_DENSITY[self._density.value]
        if version == "Raw":
            frame, options = raw, dataclasses.replace(options, min_confidence=None)
        thinned = np.s_[::stride, ::stride]
        kept = kept_points(frame, options)[thinned]
        planes = (*frame_xy_mm(frame, frame.stream_or(self._stream)), frame.depth_mm)
        points_m = np.stack([plane[thinned][kept] for plane in planes], axis=1) / np.float32(1000)
        # The raw cloud takes the net's colours too: they show which points it will move.
        colored = frame if mode == "depth" else refined
        colors = frame_colors(colored, mode)[thinned][kept][:, :3]
        text = f"**{version}** frame {frame.index}, {len(points_m)} points\n\n{self.status()}"
        with self._server.atomic():
            self._draw_cloud(points_m, colors, sum(robust_range(raw.depth_mm)) / 2000, stride)
            self._draw_thumbnails(frame)
            self._legend.content = (
                "" if mode == "source" else _legend_html(color_scale(colored, mode))
            )
            self._caption.content = text + (
                "\n\n**The file has ended.**" if place and place.has_ended else ""
            )
            self._save_button.options = (self._remembered(frame, options, version),)
            if self._controls and place:
                self._controls.show(place.number, place.last)

    def _draw_cloud(
        self, points_m: np.ndarray, colors: np.ndarray, middle_m: float, stride: int
    ) -> None:
        size_m = 0.0018 * stride * max(middle_m, 0.2)
        if self._cloud is not None:
            self._cloud.points, self._cloud.colors, self._cloud.point_size = (
                points_m,
                colors,
                size_m,
            )
            return
        # The default, half precision, would step by 4 mm at 5 m.
        self._cloud = self._server.scene.add_point_cloud(
            "/cloud", points_m, colors, point_size=size_m, precision="float32"
        )
        # A file's first frame comes only once a browser is there.
        open_ones = (client.camera for client in self._server.get_clients().values())
        for camera in (self._server.initial_camera, *open_ones):
            camera.position = middle_m * np.array([0.8, -0.4, -0.05])
            camera.look_at = 0.0, 0.0, middle_m
        self._server.initial_camera.up = 0.0, -1.0, 0.0

    def _draw_thumbnails(self, frame: Frame) -> None:
        height, width = frame.depth_mm.shape
        size = _THUMBNAIL_WIDTH_PX, max(1, _THUMBNAIL_WIDTH_PX * height // width)
        for mode, handle in self._images.items():
            handle.visible = mode in _color_modes(frame)
            image = frame_colors(frame, mode)[..., :3] * (
                frame.valid[..., None] | (mode != "depth")
            )
            handle.image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)

    def _remembered(self, frame: Frame, options: CloudOptions, version: str) -> str:
        label = f"{_SAVE} ({frame.index}, {version.lower()})"
        self._drawn.pop(label, None)
        self._drawn[label] = frame, options, f"snapshot_{frame.index:06d}_{version.lower()}"
        most = min(max(_KEPT_BYTES // (_BYTES_A_PIXEL * frame.depth_mm.size), 2), 1000)
        for old in list(self._drawn)[:-most]:
            del self._drawn[old]
        return label

    async def _on_save(self, event: Any) -> None:
        """A coroutine, as viser then calls it before it takes another click."""
        if (drawn := self._drawn.get(event.target.value)) is None:
            self._saved.value = "Not saved: that frame is gone. Pause, and let the view catch up."
        else:
            self._saving.submit(self._save, *drawn)

    def _save(self, frame: Frame, options: CloudOptions, stem: str) -> None:
        names = (self._snapshots / f"{stem}{f'_{n}' if n else ''}.ply" for n in itertools.count())
        stream = frame.stream_or(self._stream)
        try:
            path = next(name for name in names if not name.exists())
            save_vertices(path, make_vertices(frame, stream, options), stream, options, False)
            self._saved.value = path.name
        except (MaskTofError, OSError) as error:
            self._saved.value = f"Not saved: {error}"
            warn(f"The frame was not saved: {error}")

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._saving.shutdown()
        stop_server(self._server)
