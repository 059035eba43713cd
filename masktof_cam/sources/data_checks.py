"""Holds what was assumed of an input against its values, where those can tell."""

from __future__ import annotations

import itertools

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.stored_depth import DepthCoding, is_uint16

#: Orders of four correlation images, as the signs under which they add up to 0.
_BY_PHASE, OPPOSITES_TOGETHER = (1, -1, 1, -1), (1, 1, -1, -1)
_LAYOUT_OF_PERIOD = {
    2: {2: "float32", 3: "abc16 or abc16s", 4: "abcy16 or abcy16s", 6: "abc32f"},
    4: {3: "abc32f"},
    8: {},
}
#: Android's DEPTH16 has millimetres in these low bits, and a confidence above them.
_ANDROID_BITS, _FLAG_BITS = 13, range(12, 16)
_LEAST_PAIRS, _LEAST_MARKER_SHARE = 30, 0.005
#: Neighbours that are this close lie on one surface.
_CONTINUOUS_COUNTS = 200


def _are_doubles(depth: np.ndarray) -> bool:
    """Read so they are a smooth image of depths, and as they are not."""
    words = np.ascontiguousarray(depth).ravel()[:200_000]
    doubles = words[: len(words) // 4 * 4].view("<f8")
    doubles = doubles[np.isfinite(doubles) & (doubles != 0)]
    if len(doubles) < 100 or np.mean((doubles > 0.01) & (doubles < 1e5)) < 0.95:
        return False
    with np.errstate(all="ignore"):
        values = np.nan_to_num(words.astype(np.float64), posinf=0, neginf=0)
        steps = np.abs(np.diff(values)) / (np.abs(values[1:]) + np.abs(values[:-1]))
    return bool(np.nanpercentile(steps, 60) > 0.2)


def check_not_interleaved(depth: np.ndarray, origin: object) -> None:
    """In a depth image a value is more like the next one than like any further along."""
    values = depth.ravel()[:200_000]
    values = values[(values != 0) | (np.roll(values, 1) != 0) | (np.roll(values, 2) != 0)]
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)

    def step(apart: int, percentile: float) -> float:
        return float(np.percentile(np.abs(values[apart:] - values[:-apart]), percentile))

    if depth.itemsize < 8 and _are_doubles(depth):
        raise MaskTofError(f"The values in {origin} look like doubles. Try --raw-format float64.")
    for period, layouts in _LAYOUT_OF_PERIOD[depth.itemsize].items() if len(values) > 100 else ():
        typical = float(np.percentile(np.abs(values), 40))
        if step(1, 40) > 10 * step(period, 40) + 0.02 * typical:
            raise MaskTofError(
                f"The values in {origin} alternate every {period}, so they are not plain depth. "
                f"Try --raw-format {layouts}."
            )


class RawPhasesError(MaskTofError):
    def __init__(self, origin: object) -> None:
        super().__init__(
            f"{origin} holds four correlation images, the raw phases of a camera, and not depth "
            "or points. To read them, pass their modulation frequency with --frequency-mhz."
        )


def check_not_correlations(planes: np.ndarray, origin: object) -> None:
    if correlation_order(planes):
        raise RawPhasesError(origin)


def correlation_order(planes: np.ndarray) -> tuple[int, ...] | None:
    """Of 4 x H x W. Two samples half a turn apart add up to the same as the other two."""
    with np.errstate(all="ignore"):
        samples = planes.reshape(4, -1)[:, :: 1 + planes[0].size // 20_000].astype(np.float64)
        samples = samples[:, np.isfinite(samples).all(0) & samples.any(0)]
    if samples.shape[1] < _LEAST_PAIRS:
        return None
    # At most two of such samples are alike. In frames of depth or in x, y and z, more are.
    gaps = sorted(np.percentile(np.abs(a - b), 75) for a, b in itertools.combinations(samples, 2))
    for signs in (_BY_PHASE, OPPOSITES_TOGETHER):
        if np.percentile(np.abs(np.dot(signs, samples)), 75) < 0.2 * gaps[1]:
            return signs
    return None


def _looks_swapped(depth: np.ndarray) -> bool:
    """Neighbours differ in their low bytes. If they differ in steps of 256, those come first."""
    if not (depth & 0xFF).any():
        return False
    has_pair = (depth[:, 1:] != depth[:, :-1]) & (depth[:, 1:] > 0) & (depth[:, :-1] > 0)
    as_read, swapped = (
        np.abs(np.diff(each.astype(np.int32)))[has_pair] for each in (depth, depth.byteswap())
    )
    return as_read.size > 50 and bool(np.median(as_read) > 4 * np.median(swapped))


def _neighbouring_points(depth: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray]:
    one, other = (
        np.concatenate([depth[:, part].ravel(), depth[part].ravel()]).astype(np.int32)
        for part in (np.s_[:-1], np.s_[1:])
    )
    are_points = (np.minimum(one % 2**bits, other % 2**bits) > 0) & (
        np.maximum(one, other) < 0xFFFF
    )
    return one[are_points], other[are_points]


def _is_a_flag(depth: np.ndarray, bit: int) -> bool:
    """Where such a bit changes, the bits below it go on as on one surface."""
    if depth.max() < 2**bit:
        return False
    one, other = _neighbouring_points(depth, bit)
    steps, changes = np.abs(one % 2**bit - other % 2**bit), (one ^ other) >> bit & 1 > 0
    if changes.sum() < _LEAST_PAIRS:
        return False
    return bool(np.median(steps[changes]) <= min(3 * np.median(steps) + 2, 2**bit / 100))


def _has_androids_holes(depth: np.ndarray) -> bool:
    """They have no range, but still a confidence. And no surface runs on into the high bits."""
    confidence, is_hole = depth >> _ANDROID_BITS, depth % 2**_ANDROID_BITS == 0
    is_marked = is_hole & (confidence > 0) & np.isin(confidence, [1, *set(confidence[~is_hole])])
    if is_marked.mean() < _LEAST_MARKER_SHARE or is_hole.all():
        return False
    one, other = _neighbouring_points(depth, _ANDROID_BITS)
    crosses = ((one ^ other) >> _ANDROID_BITS > 0) & (np.abs(one - other) < _CONTINUOUS_COUNTS)
    return bool(crosses.sum() < _LEAST_PAIRS)


def _depth_bits(depth: np.ndarray, mm_per_unit: float, origin: object) -> int:
    flag = next((bit for bit in _FLAG_BITS if _is_a_flag(depth, bit)), None)
    if mm_per_unit == 1 and (flag in (13, 14) or (flag is None and _has_androids_holes(depth))):
        warn(
            f"The top 3 bits of each value in {origin} look like a confidence, as in Android's "
            "DEPTH16, so only the low 13 are read as depth. If all are depth, pass --depth-bits 16."
        )
        return _ANDROID_BITS
    if flag is not None:
        raise MaskTofError(
            f"In {origin}, neighbours on one surface differ by {2**flag}, so the high bits look "
            f"like flags. Say how many of the low bits are depth: --depth-bits {flag}, or 16."
        )
    return 16


def find_coding(
    depth: np.ndarray, mm_per_unit: float, bits: int | None, origin: object, may_be_swapped: bool
) -> DepthCoding:
    """`bits` is what the user said."""
    if not is_uint16(depth):
        if bits is not None:
            raise MaskTofError(
                f"--depth-bits is for 16-bit counts, and {origin} holds {depth.dtype}."
            )
        return DepthCoding()
    has_flags = bits not in (None, 16) or any(_is_a_flag(depth, bit) for bit in _FLAG_BITS)
    if is_swapped := may_be_swapped and not has_flags and _looks_swapped(depth):
        warn(
            f"The two bytes of each value in {origin} look swapped, "
            "and are read the other way round."
        )
        depth = depth.byteswap()
    return DepthCoding(is_swapped, bits or _depth_bits(depth, mm_per_unit, origin))
