"""The simulated camera: a scene through the 9 x 9-view model or a real lens, perhaps masked."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import threading
import time
from dataclasses import dataclass
from typing import Any, Callable, Iterable, Iterator

import numpy as np

from masktof_cam.errors import UsageError
from masktof_cam.formats.helios import MM_PER_COUNT
from masktof_cam.formats.model_files import load_mask
from masktof_cam.frame import Frame, StreamInfo
from masktof_cam.optics.apertures import aperture_moments
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.phases import Phases
from masktof_cam.optics.pose import Pose, diffraction_blur_px
from masktof_cam.optics.registration import Registration
from masktof_cam.simulation import real_lens, sim_scenes, sim_solids, tof
from masktof_cam.simulation.sim_scenes import HEIGHT, LENS, MOVING_WINDOW, WIDTH
from masktof_cam.simulation.solids import Surfaces
from masktof_cam.sources.base import Source
from masktof_cam.sources.corrections import depth_per_distance
from masktof_cam.sources.options import frequencies_mhz
from masktof_cam.sources.reading import Reading, Units, lens_words

_SCENES = (*sim_scenes.SCENES, *sim_solids.SCENES)
_SOLIDS_COUNTS = 2000  # for amplitude 1
_LOOP_FRAMES = 2 * sim_scenes.POSITIONS - 2
_DEAD_PIXEL_SHARE = 3e-4
_MIN_AMPLITUDE_COUNTS = 12
_WINDOW_RIM_PX = 8  # its views look past the window's edge
#: Like a camera, the simulator keeps a few frames for a late reader, and then loses them.
_BUFFERED_FRAMES = 10
_RANGES = {
    "x": (-1e4, 1e4),
    "y": (-1e4, 1e4),
    "rotation": (-360, 360),
    "scale": (0.5, 2),
    "distortion": (-0.1, 0.1),
    "blur": (0, 5),
    "f-number": (0.5, 32),
    "noise": (0, 1000),
    "glare": (0, 0.5),
    "fps": (0.1, 1000),
    "frames": (1, 1e9),
    "seed": (0, 1e9),
}
_KEYS = ("scene", "mask", "mirrored", "mhz", *_RANGES)
_POSE_KEYS = ("x", "y", "rotation", "scale", "mirrored", "distortion", "blur", "f-number")


@dataclass(frozen=True)
class SimSettings:
    scene: str = "objects"
    mask: Mask | None = None
    pose: Pose | None = None  # None is aligned, and known to be
    says_no_mask: bool = False
    noise_counts: float = tof.NOISE_COUNTS
    fps: float = 30.0
    frames: int | None = None
    seed: int = 0
    glare: float = 0.0  # the share of the light that the lens scatters
    mhz: tuple[float, ...] = ()  # with these, it gives raw phases


def _frequencies_mhz(text: str) -> tuple[float, ...]:
    try:
        return frequencies_mhz(text)
    except UsageError:
        raise UsageError(f"The simulator's mhz is such as 80+100, not {text!r}.") from None


def parse_settings(text: str) -> SimSettings:
    """From what follows `sim:`, such as `scene=wall,mask,x=1.5,rotation=0.2`."""
    given = {}
    for item in filter(None, (part.strip() for part in text.split(","))):
        key, _, value = ("scene=" + item if item in _SCENES else item).partition("=")
        if key not in _KEYS:
            known = ", ".join(_KEYS)
            raise UsageError(f"The simulator has no option {key!r}. It has: {known}.")
        given[key] = value

    def number(key: str, default: float) -> float:
        low, high = _RANGES[key]
        try:
            value = float(given.get(key, default))
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise UsageError(
                f"The simulator's {key} takes {low:g} to {high:g}, not {given[key]!r}."
            )
        return value

    if given.get("scene", "objects") not in _SCENES:
        raise UsageError(
            f"The simulator's scenes are {', '.join(_SCENES)}, not {given['scene']!r}."
        )
    if given.get("mirrored", "") not in ("", "1", "true", "0", "false"):
        raise UsageError("The simulator's mirrored takes true or false.")
    if given.keys() & {"glare", "mhz"} and given.get("scene") not in sim_solids.SCENES:
        scenes = ", ".join(sim_solids.SCENES)
        raise UsageError(f"The simulator's glare and mhz need one of these scenes: {scenes}.")
    pose = None
    if any(key in given for key in _POSE_KEYS):
        mirrored = given.get("mirrored") in ("", "1", "true")
        offset_px = number("x", 0), number("y", 0)
        pose = Pose(
            offset_px,
            number("rotation", 0),
            number("scale", 1),
            mirrored,
            number("distortion", 0),
            math.hypot(
                number("blur", 0),
                diffraction_blur_px(number("f-number", 1)) * ("f-number" in given),
            ),
        )
    mask_name = given.get("mask", "none" if pose is None else "")
    if mask_name == "none" and pose is not None:
        raise UsageError("The simulator cannot give a pose to mask=none.")
    return SimSettings(
        given.get("scene", "objects"),
        None if mask_name == "none" else load_mask(mask_name),
        pose,
        given.get("mask") == "none",
        number("noise", tof.NOISE_COUNTS),
        number("fps", 30),
        int(number("frames", 1)) if "frames" in given else None,
        int(number("seed", 0)),
        number("glare", 0),
        _frequencies_mhz(given["mhz"]) if "mhz" in given else (),
    )


def _render_phasors(settings: SimSettings) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The noise-free image and the true depth at each position of the scene."""
    in_window: list[np.ndarray] = []

    def apertures(mask: Mask) -> Iterable[np.ndarray]:
        for transmission in (settings.pose or Pose()).apertures(mask.glass, (HEIGHT, WIDTH)):
            in_window.append(transmission[MOVING_WINDOW].copy())
            yield transmission

    scene = sim_scenes.draw_scene(settings.scene)
    phasors = tof.mix_phasors(
        scene.light_field(), apertures(settings.mask) if settings.mask else None
    )
    yield phasors, scene.depth_mm
    inner = np.s_[_WINDOW_RIM_PX:-_WINDOW_RIM_PX, _WINDOW_RIM_PX:-_WINDOW_RIM_PX]
    for position in range(1, sim_scenes.POSITIONS):
        if settings.scene == "objects":
            scene = sim_scenes.draw_scene(settings.scene, position)
            moved = tof.mix_phasors(scene.light_field(MOVING_WINDOW), in_window or None)
            phasors[MOVING_WINDOW][inner] = moved[inner]
        yield phasors, scene.depth_mm


def _defocused_exposures(
    settings: SimSettings, rng: np.random.Generator
) -> Iterator[Callable[[], Frame]]:
    lengths = sim_scenes.ray_lengths()

    def expose(phasors: np.ndarray, truth_mm: np.ndarray) -> Frame:
        distance_mm, amplitude = tof.measure(phasors, rng, settings.noise_counts)
        return _digitised(distance_mm / lengths, amplitude, truth_mm)

    return (functools.partial(expose, *rendered) for rendered in _render_phasors(settings))


def _solid_exposures(
    settings: SimSettings, rng: np.random.Generator
) -> Iterator[Callable[[], Frame]]:
    """The lens is in focus, so a mask only dims each pixel."""
    noisiness, camera = (
        settings.noise_counts / tof.NOISE_COUNTS,
        sim_solids.camera_with(settings.glare),
    )
    camera = dataclasses.replace(
        camera, noise_share=camera.noise_share * noisiness, min_amplitude=0
    )
    throughput: Any = 1.0
    if settings.mask is not None:
        apertures = (settings.pose or Pose()).apertures(settings.mask.glass, (HEIGHT, WIDTH))
        throughput = aperture_moments(apertures, 1)[0]
    cameras = [dataclasses.replace(camera, frequency_hz=mhz * 1e6) for mhz in settings.mhz] or [
        camera
    ]

    @functools.lru_cache(maxsize=1)  # the carton never moves
    def mixed(surfaces: Surfaces) -> list[real_lens.Mixture]:
        seen = sim_solids.along_the_rays(surfaces) if settings.mhz else surfaces
        mixtures = [real_lens.mix(seen, each) for each in cameras]
        if settings.glare and not settings.mhz:  # whole turns are taken as rightly unwrapped
            guide_mm = real_lens.mix(seen, sim_solids.CAMERA).mean_depth_mm
            mixtures = [dataclasses.replace(mixtures[0], mean_depth_mm=guide_mm)]
        return [dataclasses.replace(each, phasor=each.phasor * throughput) for each in mixtures]

    def expose(surfaces: Surfaces) -> Frame:
        mixtures, step = mixed(surfaces), surfaces.samples_per_side
        noises = rng.standard_normal((len(cameras), 2, HEIGHT, WIDTH), np.float32)
        truth_mm = surfaces.depth_mm[::step, ::step].copy()
        if not settings.mhz:
            depth_mm, amplitude = real_lens.measure(mixtures[0], camera, noises[0])
            return _digitised(depth_mm, amplitude * _SOLIDS_COUNTS, truth_mm)
        phasors = np.stack([*map(real_lens.noisy_phasor, mixtures, cameras, noises)])
        phases = Phases(
            (phasors * _SOLIDS_COUNTS).astype(np.complex64),
            tuple(each.frequency_hz for each in cameras),
            depth_per_distance(sim_solids.LENS.rays(WIDTH, HEIGHT), "sim"),
        )
        return Frame(*phases.depth_and_amplitude(), truth_mm=truth_mm, phases=phases)

    scenes = sim_solids.surfaces_by_position(settings.scene, settings.seed)
    return (functools.partial(expose, surfaces) for surfaces in scenes)


@functools.lru_cache(maxsize=1)
def _living_pixels() -> np.ndarray:
    return np.random.default_rng(0).random((HEIGHT, WIDTH)) > _DEAD_PIXEL_SHARE


def _digitised(depth_mm: np.ndarray, amplitude: np.ndarray, truth_mm: np.ndarray) -> Frame:
    """In a Helios's whole counts."""
    amplitude *= _living_pixels()
    depth_mm = np.rint(depth_mm / MM_PER_COUNT) * np.float32(MM_PER_COUNT)
    depth_mm *= amplitude > _MIN_AMPLITUDE_COUNTS
    counts = np.rint(np.minimum(amplitude, 65535)).astype(np.uint16)
    return Frame(depth_mm, counts, truth_mm=truth_mm)


def render_loop(settings: SimSettings) -> list[Frame]:
    """There and back, each frame with its own noise."""
    exposures = _solid_exposures if settings.scene in sim_solids.SCENES else _defocused_exposures
    there: list[Frame] = []
    back: list[Frame] = []
    for position, expose in enumerate(exposures(settings, np.random.default_rng(settings.seed))):
        there.append(expose())
        if len(there) == settings.frames:
            return there
        if 0 < position < sim_scenes.POSITIONS - 1:
            back.append(expose())
    return there + back[::-1]


class SimSource(Source):
    """Paced, it keeps time like a camera. Unpaced, it gives one loop, or `frames`, at once."""

    def __init__(self, settings: SimSettings, paced: bool) -> None:
        self._fps, self._stop = settings.fps, threading.Event()
        self._loop = render_loop(settings)
        described: dict[str, Any] = {
            "scene": settings.scene,
            "mask": settings.mask and settings.mask.identity,
            "true_pose": settings.pose and dataclasses.asdict(settings.pose),
            "noise_counts": settings.noise_counts,
            "fps": settings.fps,
            "seed": settings.seed,
            "glare": settings.glare,
        }
        lens = sim_solids.LENS if settings.scene in sim_solids.SCENES else LENS
        is_aligned = settings.mask is not None and settings.pose is None
        self.info = StreamInfo(
            "sim",
            WIDTH,
            HEIGHT,
            lens.rays(WIDTH, HEIGHT),
            lens,
            "sim",
            described,
            Registration(mask=settings.mask) if is_aligned else None,
            settings.frames or (None if paced else _LOOP_FRAMES),
            is_live=paced,
        )
        own = "the simulator"
        self.reading = Reading(
            "sim", Units(1, own), lens_words(self.info, f"from {own}"), "simulated"
        )

    def __iter__(self) -> Iterator[Frame]:
        started_s, started_ns, tick = time.monotonic(), time.time_ns(), 0
        for index in itertools.islice(itertools.count(), self.info.frame_count):
            missed = 0
            if self.info.is_live:
                late_s = time.monotonic() - started_s - tick / self._fps
                missed = max(0, int(late_s * self._fps) - _BUFFERED_FRAMES)
                self._stop.wait(max(0, -late_s))
            if self._stop.is_set():
                return
            tick += missed
            yield dataclasses.replace(
                self._loop[tick % len(self._loop)],
                index=index,
                timestamp_ns=started_ns + round(tick * 1e9 / self._fps),
                missed_before=missed,
            )
            tick += 1

    def interrupt(self) -> None:
        self._stop.set()
