"""Arrays of x, y, z and perhaps intensity, as frames."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError, warn
from masktof_cam.formats.helios import MM_PER_COUNT, UNSIGNED_OFFSET_MM, PixelCoding
from masktof_cam.formats.stored_depth import is_uint16
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens
from masktof_cam.sources.clouds.organised import Loaded, OrganisedClouds
from masktof_cam.sources.data_checks import check_not_correlations
from masktof_cam.sources.reading import Units
from masktof_cam.sources.xyz import RayModel

_MIDDLE_COUNT = 32768
_HELIOS_COUNTS = Units(MM_PER_COUNT, "a Helios's pixel format")


class XyzReader:
    """For one input."""

    def __init__(self, raw_format: str | None) -> None:
        self._raw_format, self._organised = raw_format, OrganisedClouds()
        self._rays: RayModel | None = None
        self._has_looked = False

    def read(
        self, array: np.ndarray, units: Units | None, known: Intrinsics | None, path: Path
    ) -> Loaded:
        if array.shape[2] == 4 and not self._has_looked:
            self._has_looked = True
            check_not_correlations(array.transpose(2, 0, 1), path)
        if is_uint16(array):
            return self._from_counts(np.ascontiguousarray(array, np.uint16), units, known, path)
        if units is None:
            raise MaskTofError(f"{path} does not state its units. Pass --depth-units m or mm.")
        amplitude = array[..., 3] if array.shape[2] == 4 else None
        return self._organised.frame(
            array[..., :3].transpose(2, 0, 1), units, path, amplitude, known=known
        )

    def _from_counts(
        self, counts: np.ndarray, units: Units | None, known: Intrinsics | None, path: Path
    ) -> Loaded:
        layout, count_mm = self._raw_format, units.mm_per_unit if units else MM_PER_COUNT
        if layout is not None:
            is_signed = layout.endswith("s")
        else:
            seen = counts[~np.isin(counts[..., 2], (0, _MIDDLE_COUNT, 65535))][:, 0].astype(int)
            is_signed = bool(
                seen.size and np.median(np.abs(seen - _MIDDLE_COUNT)) > _MIDDLE_COUNT / 2
            )
            if not is_signed and count_mm == 1:
                count_mm = MM_PER_COUNT
                if self._rays is None:
                    warn(f"{path.name} holds Helios counts, so each is {MM_PER_COUNT} mm, not 1.")
        offset_mm = 0 if is_signed else -UNSIGNED_OFFSET_MM * count_mm / MM_PER_COUNT
        image = PixelCoding(is_signed, (count_mm,) * 3, (offset_mm, offset_mm, 0)).decode(counts)
        valid = image.depth_mm > 0
        if (
            valid.mean() > 0.02
            and np.median(np.abs(image.xy_mm[0, valid]) / image.depth_mm[valid]) > 1.2
        ):
            other = layout and (layout[:-1] if is_signed else layout + "s")
            remedy = f"Try --raw-format {other}." if layout else "They are not Helios counts."
            raise MaskTofError(f"The points in {path} lie far outside any lens's view. {remedy}")
        if self._rays is None:
            _check_raster(image.xy_mm[0], valid, path)
            self._rays = RayModel(image, known, count_mm)
        rays, lens = self._rays.rays, self._rays.intrinsics
        return Loaded(
            self._rays.frame(image),
            Lens(lens, rays.centre_z_mm) if lens and rays else None,
            units=units if units and units.mm_per_unit == count_mm else _HELIOS_COUNTS,
        )


def _check_raster(x_mm: np.ndarray, valid: np.ndarray, path: Path) -> None:
    """Read with the wrong channel count, x stops rising along a row."""
    steps_mm = np.diff(x_mm, axis=1)[valid[:, 1:] & valid[:, :-1]]
    if (
        steps_mm.size > 100
        and min(np.mean(steps_mm > 0), np.mean(steps_mm < 0)) > 0.24
        and np.median(np.abs(steps_mm)) > 100
    ):
        raise MaskTofError(
            f"The values in {path} are not x, y and z in raster order. "
            "Check --raw-format and --size."
        )
