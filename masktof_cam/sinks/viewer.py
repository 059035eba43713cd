"""Serves the newest frame to browsers. The pipeline only ever drops a frame into a slot here."""

from __future__ import annotations

import contextlib
import dataclasses
import getpass
import html
import io
import ipaddress
import itertools
import socket
import threading
from pathlib import Path
from typing import Any, Callable

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, import_extra, warn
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

#: A full VGA cloud is 4.6 MB, so the view runs slower than the camera.
_REFRESH_S = 0.125
_THUMBNAIL_WIDTH_PX = 320
#: A flying pixel is one point wide, so a thinned cloud hides half of them.
_STRIDE_OF_DENSITY = {"full": 1, "quarter": 2}


def _start_server(host: str, port: int) -> Any:
    viser = import_extra("viser", "viewer")

    class PrivateServer(viser.ViserServer):  # type: ignore[name-defined]
        def request_share_url(self, verbose: bool = True) -> None:
            """A browser can ask for a public tunnel even with the button hidden. Refuse."""

    # viser would quietly take another port, or wait for ever on an address that it cannot bind.
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server((str(address[0]), port), family=family).close()
    except (OSError, UnicodeError) as error:
        raise MaskTofError(
            f"Cannot serve the view on {host}:{port}: {error}. Pass another --port or --host."
        ) from error
    if not ipaddress.ip_address(address[0]).is_loopback:
        warn(
            f"The view has no login: anyone who can reach {host}:{port} can watch it "
            "and save frames."
        )
    with contextlib.redirect_stdout(io.StringIO()):  # its banner would repeat the address
        server = PrivateServer(host=host, port=port, label="masktof-cam", verbose=False)
    server.gui.configure_theme(
        control_layout="fixed", show_share_button=False, show_logo=False, dark_mode=True
    )
    return server


def _legend_html(scale: ColorScale) -> str:
    ramp = false_color(np.linspace(0, 1, 16, dtype=np.float32)[None], 0, 1, scale.colormap)[0]
    stops = ",".join(f"rgb({red},{green},{blue})" for red, green, blue, _ in ramp)
    low, high = map(html.escape, scale.legend)
    return (
        '<div style="margin:0 0.75em 0.5em;font-size:0.8em">'
        f'<div style="height:0.9em;background:linear-gradient(to right,{stops})"></div>'
        '<div style="display:flex;justify-content:space-between">'
        f"<span>{low}</span><span>{high}</span></div></div>"
    )


class Viewer:
    def __init__(
        self, stream: StreamInfo, host: str, port: int, snapshots: Path, options: CloudOptions
    ) -> None:
        self._stream, self._host, self._snapshots, self.options = stream, host, snapshots, options
        self.status: Callable[[], str] = str
        self._newest: tuple[Frame, Frame] | None = None
        self._shown: tuple[Frame, Frame] | None = None
        self._failure: Exception | None = None
        self._closing = threading.Event()
        self._server = _start_server(host, port)
        self._server.scene.set_up_direction("-y")
        self._cloud: Any = None
        gui, blank = self._server.gui, np.zeros((3, 4, 3), np.uint8)
        self._caption = gui.add_markdown("Waiting for a frame")
        self._version = "Refined"
        self._buttons = {name: gui.add_button(name) for name in ("Refined", "Raw")}
        for name, button in self._buttons.items():
            button.on_click(lambda _event, name=name: self._switch_to(name))
        self._switch_to(self._version)
        modes = (*COLOR_MODES, *(["source"] if options.color == "source" else []))
        self._color = gui.add_dropdown("Colour", modes, initial_value=options.color)
        self._legend = gui.add_html("")
        self._density = gui.add_dropdown("Points shown", tuple(_STRIDE_OF_DENSITY))
        self._paused = gui.add_checkbox("Pause", False)
        gui.add_button("Save this frame").on_click(self._save)
        self._saved = gui.add_text("Saved", "", disabled=True)
        self._images = {
            mode: gui.add_image(blank, label=mode.title(), format="jpeg")
            for mode in ("depth", "amplitude")
        }
        self._thread = threading.Thread(target=self._keep_drawing, name="viewer", daemon=True)
        self._thread.start()

    def directions(self) -> str:
        port = self._server.get_port()
        try:
            user = getpass.getuser()
        except (KeyError, OSError):  # a container's user may have no name
            user = "USER"
        host = f"[{self._host}]" if ":" in self._host else self._host
        return (
            f"View: http://{host}:{port}\n"
            f"From another machine: ssh -L {port}:{host}:{port} {user}@{socket.gethostname()}"
        )

    def _switch_to(self, version: str) -> None:
        self._version = version
        for name, button in self._buttons.items():
            button.color = None if name == version else "gray"
            button.icon = "eye" if name == version else "eye-off"

    def offer(self, raw: Frame, refined: Frame) -> None:
        self.raise_if_failed()
        self._newest = raw, refined

    def raise_if_failed(self) -> None:
        if self._failure is not None:
            raise self._failure

    def is_paused(self) -> bool:
        self.raise_if_failed()
        return bool(self._paused.value)

    def _keep_drawing(self) -> None:
        drawn = None
        try:
            while not self._closing.wait(_REFRESH_S):
                if not self._paused.value or self._shown is None:
                    self._shown = self._newest
                wanted = self._shown, self._version, self._color.value, self._density.value
                if (
                    self._shown is not None
                    and wanted != drawn
                    and (drawn is None or self._server.get_clients())
                ):
                    self._draw(*self._shown)
                    drawn = wanted
        except Exception as error:  # raised again in the pipeline
            self._failure = error

    def _draw(self, raw: Frame, refined: Frame) -> None:
        is_raw = self._version == "Raw"
        frame, stride = raw if is_raw else refined, _STRIDE_OF_DENSITY[self._density.value]
        thinned = np.s_[::stride, ::stride]
        kept = (frame.valid if is_raw else kept_points(frame, self.options))[thinned]
        planes = (*frame_xy_mm(frame, frame.stream_or(self._stream)), frame.depth_mm)
        points_m = np.stack([plane[thinned][kept] for plane in planes], axis=1) / np.float32(1000)
        # The raw cloud takes the net's colours too: they show which points it will move.
        mode = self._color.value
        colored = frame if mode == "depth" else refined
        colors = frame_colors(colored, mode)[thinned][kept][:, :3]
        self._legend.content = "" if mode == "source" else _legend_html(color_scale(colored, mode))
        middle_m = sum(robust_range(raw.depth_mm)) / 2000
        size_m = 0.0018 * stride * max(middle_m, 0.2)
        with self._server.atomic():
            if self._cloud is None:
                # The default, half precision, would step by 4 mm at 5 m.
                self._cloud = self._server.scene.add_point_cloud(
                    "/cloud", points_m, colors, point_size=size_m, precision="float32"
                )
                camera = self._server.initial_camera
                camera.position = middle_m * np.array([0.8, -0.4, -0.05])
                camera.look_at, camera.up = (0.0, 0.0, middle_m), (0.0, -1.0, 0.0)
            else:
                self._cloud.points = points_m
                self._cloud.colors = colors
                self._cloud.point_size = size_m
            height, width = frame.depth_mm.shape
            size = _THUMBNAIL_WIDTH_PX, max(1, _THUMBNAIL_WIDTH_PX * height // width)
            for mode, handle in self._images.items():
                image = frame_colors(frame, mode)[..., :3] * (
                    frame.valid[..., None] | (mode != "depth")
                )
                handle.image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
            title = f"**{'Raw' if is_raw else 'Refined'}** frame {frame.index}"
            self._caption.content = f"{title}, {len(points_m)} points\n\n{self.status()}"

    def _save(self, _event: object) -> None:
        if self._shown is None:
            return
        is_raw = self._version == "Raw"
        frame = self._shown[not is_raw]
        stem = f"snapshot_{frame.index:06d}_{self._version.lower()}"
        names = (self._snapshots / f"{stem}{f'_{n}' if n else ''}.ply" for n in itertools.count())
        path = next(name for name in names if not name.exists())
        options = dataclasses.replace(self.options, min_confidence=None) if is_raw else self.options
        stream = frame.stream_or(self._stream)
        try:
            save_vertices(path, make_vertices(frame, stream, options), stream, options, False)
            self._saved.value = path.name
        except (MaskTofError, OSError) as error:
            self._saved.value = f"Not saved: {error}"
            warn(f"The frame was not saved: {error}")

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        with contextlib.redirect_stdout(io.StringIO()):
            self._server.stop()
