"""The formulas that add one frame to each pixel's running average, unless the scene moved there.

Noise is estimated from the frames themselves, so there is nothing to set.
"""

from __future__ import annotations

import functools

from masktof_cam.compiler.graph.formulas import Plane, formula_graph

_MAX_AVERAGED = 16
#: A pixel has changed beyond this many sigmas, and a 7 x 7 window has drifted beyond this many.
_CHANGE_SIGMAS, _DRIFT_SIGMAS = 5.5, 0.45
#: A window of 25 x 25 is calm if few of its pixels changed and few drifted. Only there is a change
#: doubted.
_CALM_CHANGED_PIXELS, _CALM_DRIFTED_PIXELS = 25, 188
#: Even in a calm window, this many changed pixels of 5 x 5 are motion, and so is one that lasts.
_MOVING_PIXELS, _LASTING_FRAMES = 6, 4
LEAST_SIGMA_SHARE = 1e-4
_LEAST_LIGHT, _MOST_DIMNESS = 1e-6, 8.0

#: What each pixel remembers: its average depth and amplitude, the frames that those stand for, and
#: for how many frames in a row its change has been taken for noise.
STATE = ("mean_mm", "light", "counts", "odd_frames")


def _noise_mm(change_mm: Plane, is_seen: Plane, depth_mm: Plane) -> Plane:
    """The sigma of each change, from what it does not share with its neighbours.

    It varies slowly over the image, so one pixel in four is enough.
    """
    unshared_mm = abs(change_mm - change_mm.median_3x3()).halved()
    # The median leaves out a moving edge; the wider mean then steadies the estimate.
    total_mm = unshared_mm.median_of_medians_5x5().window_sum(5)
    seen_count = is_seen.as_number().halved().window_sum(5)
    least_mm = depth_mm.halved().window_maximum(3) * LEAST_SIGMA_SHARE + 1e-3
    return (total_mm * 1.7 / seen_count.maximum(5)).maximum(least_mm).doubled()


def _dimness(amplitude: Plane, mean_light: Plane) -> Plane:
    """How many times darker than its surroundings each pixel is, and so noisier, if at all.

    A thin dark thing is too small to show in `_noise_mm`, and its noise would pass for motion.
    """
    light = amplitude.maximum(mean_light)  # a bright thing that comes or goes is no noise
    typical = light.halved().halved().median_3x3().doubled().doubled()
    return (typical / (light + _LEAST_LIGHT)).maximum(1).minimum(_MOST_DIMNESS)


@functools.lru_cache(maxsize=None)
def averaging_graph() -> bytes:
    """From `depth_mm`, `amplitude` and the `STATE`, it gives the next state and two more images.

    Those are the average with this frame's holes, and 1 where the pixel's window is calm.
    """
    depth_mm, amplitude = Plane.named("depth_mm"), Plane.named("amplitude")
    mean_mm, light, counts, odd_frames = map(Plane.named, STATE)
    valid = depth_mm > 0
    is_seen = valid & (counts > 0)
    change_mm = (depth_mm - mean_mm).only(is_seen)
    sigmas = change_mm / (_noise_mm(change_mm, is_seen, depth_mm) * _dimness(amplitude, light))
    has_changed = abs(sigmas) > _CHANGE_SIGMAS
    changed_count = has_changed.as_number().window_sum(5)
    # Motion too slow to show in one pixel shows in a window.
    drift = sigmas.maximum(-3).minimum(3).only(~has_changed).window_sum(7)
    squared_drift = drift * drift * (7 * 7 * _DRIFT_SIGMAS) ** -2
    drifted_count = (squared_drift > 2**2).as_number().window_sum(5)
    is_calm = (changed_count.window_sum(5, step_px=5) < _CALM_CHANGED_PIXELS) & (
        drifted_count.window_sum(5, step_px=5) < _CALM_DRIFTED_PIXELS
    )
    odd_frames = (odd_frames + 1).only(has_changed)
    stays = (
        is_calm
        & (changed_count.window_maximum(3) < _MOVING_PIXELS)
        & (odd_frames < _LASTING_FRAMES)
    )
    most_counts = 0.25 * _MAX_AVERAGED / (squared_drift * squared_drift + 0.25)
    added = (valid & ~(has_changed & stays)).as_number()
    counts = counts.minimum(most_counts).only(stays) + added
    share = added / counts.maximum(1)
    mean_mm = mean_mm + share * (depth_mm - mean_mm)
    state = mean_mm, light + share * (amplitude - light), counts, odd_frames.only(stays)
    outputs = {f"next {name}": plane for name, plane in zip(STATE, state)}
    outputs.update(steady_mm=mean_mm.only(valid), calm=is_calm.as_number())
    return formula_graph(outputs).SerializeToString()
