"""One view for measuring glare: a bright box, and the flat backdrop around it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.optics.lens import Rays

#: As shares of the backdrop's depth: what counts as lying on it, and as standing before it.
_ON_SHARE, _BEFORE_SHARE = 0.015, 0.12
_LEAST_BOX_SHARE, _LEAST_POINTS, _MOST_POINTS = 0.005, 1500, 12_000
#: The backdrop is read between these distances from the box. Nearer pixels mix with its edge.
_NEAREST_PX, _FARTHEST_PX, _CLEAR_OF_THE_HALO_PX = 2.5, 110, 25
_FLAT_SHARE, _LEAST_FLAT, _MOST_BOW_SHARE = 0.025, 0.85, 0.006
_MOST_BORDER_SHARE, _MOST_CLIPPED = 0.15, 0.03
_FLAT_REMEDY = "Use a bare floor or wall, away from corners"
#: Depth noise falls as amplitude to the power of 0.5 (shot noise) to 1 (read noise).
_STEEPEST_NOISE_POWER = 1.1
#: Across a matt plane, light falls as depth to the power of 3, once the lens's part is taken out.
_LEAST_FALLOFF_POWER, _TELLING_DEPTH_RATIO = 1.4, 1.25


def _surface_terms(shape: tuple[int, ...], rays: Rays | None) -> np.ndarray:
    """One over a plane's depth is linear in the first three. The rest allow a camera's own bow."""
    y, x = (np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2) / max(shape)
    x, y = (x, y) if rays is None else rays.slopes
    return np.dstack([np.ones(shape), x, y, x * x, x * y, y * y])


def fitted_surface(terms: np.ndarray, depths_mm: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Its factors for `terms`, by weighted least squares."""
    design = terms * (depths_mm * weights)[:, None]
    return np.linalg.lstsq(design, weights, rcond=None)[0]


def _largest_surface_mm(depth_mm: np.ndarray, terms: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    some = rng.choice(np.flatnonzero(depth_mm > 0), 3000)
    own, own_mm = terms.reshape(-1, terms.shape[2])[some], depth_mm.ravel()[some]
    triples = rng.integers(len(some), size=(400, 3))
    planes = (np.linalg.pinv(own[triples, :3]) @ (1 / own_mm[triples, None]))[..., 0]
    is_on = np.abs(planes @ own[:, :3].T * own_mm - 1) < _ON_SHARE
    # A box that fills much of the image has a large plane too, but nothing stands before that.
    behind = (planes @ own[:, :3].T * own_mm > 1 + _BEFORE_SHARE).sum(1)
    is_on = is_on[(is_on.sum(1) - behind).argmax()]
    for _ in range(3):
        surface = fitted_surface(own, own_mm, is_on.astype(float))
        is_on = np.abs(own @ surface * own_mm - 1) < _ON_SHARE
    return 1 / np.maximum(terms @ surface, 1e-6)


def _distances_px(pixels: np.ndarray) -> np.ndarray:
    return cv2.distanceTransform((~pixels).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _square(side_px: int) -> np.ndarray:
    return np.ones((side_px, side_px), np.uint8)


def noise_power(raw_mm: np.ndarray, amplitude: np.ndarray) -> float | None:
    """How steeply depth noise falls with amplitude. None if the view cannot tell."""
    is_even = cv2.morphologyEx(raw_mm, cv2.MORPH_GRADIENT, _square(5)) < 0.1 * raw_mm
    off_mm = np.abs(raw_mm - cv2.blur(raw_mm, (3, 3)))[is_even]
    light = cv2.blur(amplitude, (3, 3))[is_even]
    if len(light) < _LEAST_POINTS:
        return None
    groups = np.array_split(np.argsort(light), 20)[1:]
    levels, noises_mm = (np.array([each[g].mean() for g in groups]) for each in (light, off_mm))
    if levels[-1] < 1.5 * levels[0] or min(levels.min(), noises_mm.min()) <= 0:
        return None
    return -float(np.polyfit(np.log(levels), np.log(noises_mm), 1)[0])


def falloff_power(depths_mm: np.ndarray, light: np.ndarray, terms: np.ndarray) -> float | None:
    """How steeply a plane's amplitude falls with depth. None if it is not tilted enough to tell."""
    near_mm, far_mm = np.percentile(depths_mm, [5, 95])
    if far_mm < _TELLING_DEPTH_RATIO * near_mm:
        return None
    across, down = terms[:, 3], terms[:, 5]  # a lens and a lamp dim the image towards its sides
    design = np.stack([np.log(depths_mm), terms[:, 0], across, down, (across + down) ** 2], 1)
    return -float(np.linalg.lstsq(design, np.log(light + 1e-9), rcond=None)[0][0])


def _check_amplitude(
    raw_mm: np.ndarray, amplitude: np.ndarray, box: np.ndarray, falloff: float | None
) -> None:
    remedy, most = "Save it as the camera measures it, with no gamma", float(amplitude[box].max())
    if amplitude.max() <= 255 and not (amplitude % 1).any():
        raise MaskTofError(f"its amplitude has 8 bits, so it is a picture and not linear. {remedy}")
    if (clipped := float(np.mean(amplitude[box] >= most))) > _MOST_CLIPPED:
        raise MaskTofError(
            f"its amplitude is clipped: {clipped:.0%} of the box reads {most:g}. "
            "Use a shorter exposure, or move the box farther away"
        )
    if (power := noise_power(raw_mm, amplitude) or 0) > _STEEPEST_NOISE_POWER:
        raise MaskTofError(
            f"its amplitude is not linear: depth noise falls with it to the power of {power:.1f}, "
            f"where light gives 0.5 to 1. {remedy}"
        )
    if falloff is not None and falloff < _LEAST_FALLOFF_POWER:
        raise MaskTofError(
            "its amplitude is not linear: across the backdrop it falls with depth to the power of "
            f"{falloff:.1f}, where light gives 3. {remedy}, and no correction for distance"
        )


@dataclass(frozen=True)
class GlareView:
    name: str
    depth_mm: np.ndarray  # refined, or a fit would mostly undo noise
    amplitude: np.ndarray
    terms: np.ndarray
    box: np.ndarray
    backdrop: np.ndarray  # all of it that is clear of the halo
    #: The backdrop's pixels that a fit goes by, as flat indices, and each one's way to the box.
    pixels: np.ndarray
    from_box_px: np.ndarray

    @classmethod
    def find(
        cls,
        name: str,
        raw_mm: np.ndarray,
        depth_mm: np.ndarray,
        light: np.ndarray,
        rays: Rays | None,
    ) -> GlareView:
        """An error says why the view will not do, as a clause."""
        valid, terms = depth_mm > 0, _surface_terms(depth_mm.shape, rays)
        if valid.sum() < _LEAST_POINTS:
            raise MaskTofError("it has too few points")
        ratio = depth_mm / _largest_surface_mm(depth_mm, terms)
        stands = (valid & (ratio < 1 - _BEFORE_SHARE)).view(np.uint8)
        labels = cv2.connectedComponents(cv2.morphologyEx(stands, cv2.MORPH_OPEN, _square(3)))[1]
        brightness = np.bincount(labels.ravel(), (light * (labels > 0)).ravel())
        box = (labels == brightness.argmax()) & (labels > 0)
        if box.mean() < _LEAST_BOX_SHARE:
            raise MaskTofError("no box stands well before a flat backdrop in it")
        if np.concatenate([box[0], box[-1], box[:, 0], box[:, -1]]).mean() > _MOST_BORDER_SHARE:
            raise MaskTofError(
                "its backdrop is not flat: what stands before it runs along the image's border, "
                f"as a second wall does. {_FLAT_REMEDY}"
            )
        # Where the box stands on the backdrop, light bounces between the two. That is no glare.
        ratio = ratio.astype(np.float32)
        has_gap = box & (ratio < 0.85) & (cv2.dilate(ratio, _square(7)) > 0.94)
        is_smooth = cv2.morphologyEx(ratio, cv2.MORPH_GRADIENT, _square(5)) < 0.04
        is_foot = box & (ratio > 0.86) & is_smooth
        from_box_px, from_gap_px, from_foot_px = map(_distances_px, (box, has_gap, is_foot))
        around = valid & (from_box_px > _NEAREST_PX) & (from_gap_px < _FARTHEST_PX)
        around &= from_gap_px < 0.7 * from_foot_px
        clear = around & (from_box_px > _CLEAR_OF_THE_HALO_PX)
        if clear.sum() < _LEAST_POINTS:
            raise MaskTofError("too little of a flat backdrop shows behind the box's edges")
        _check_flat(depth_mm[clear], terms[clear], ratio[clear])
        backdrop = (np.abs(ratio - 1) < _FLAT_SHARE) & (from_box_px > _CLEAR_OF_THE_HALO_PX)
        falloff = falloff_power(depth_mm[backdrop], light[backdrop], terms[backdrop])
        _check_amplitude(raw_mm, light, box, falloff)
        pixels = np.flatnonzero(around & (np.abs(ratio - 1) < _BEFORE_SHARE))
        pixels = np.random.default_rng(0).permutation(pixels)[:_MOST_POINTS]
        return cls(name, depth_mm, light, terms, box, backdrop, pixels, from_box_px.ravel()[pixels])


def heights_mm(view: GlareView, depth_mm: np.ndarray) -> np.ndarray:
    """Of each pixel, before the backdrop's surface."""
    own_mm, terms = depth_mm[view.backdrop][::7], view.terms[view.backdrop][::7]
    surface = fitted_surface(terms, own_mm, np.ones(len(own_mm)))
    return 1 / np.maximum(view.terms @ surface, 1e-6) - depth_mm


def _check_flat(depths_mm: np.ndarray, terms: np.ndarray, ratios: np.ndarray) -> None:
    is_on = np.abs(ratios - 1) < _FLAT_SHARE
    if is_on.mean() < _LEAST_FLAT:
        raise MaskTofError(
            f"its backdrop is not flat: around the box, only {is_on.mean():.0%} of the points lie "
            f"on one surface. {_FLAT_REMEDY}"
        )
    surface_mm, terms = (depths_mm / ratios)[is_on], terms[is_on, :3]
    plane = fitted_surface(terms, surface_mm, np.ones(len(terms)))
    if (bow := float(np.std(terms @ plane * surface_mm))) > _MOST_BOW_SHARE:
        raise MaskTofError(f"its backdrop is not flat: it bows by {bow:.1%}. {_FLAT_REMEDY}")
