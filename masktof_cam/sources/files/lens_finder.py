"""Finds a depth file's lens: given, in the file, beside it, or by its folder's layout."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError, UsageError, warn
from masktof_cam.formats.arrays import StoredArray
from masktof_cam.formats.intrinsics import intrinsics_from_values, stated_depth_scale
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import Lens, RayTable
from masktof_cam.sources.files import file_names
from masktof_cam.sources.files.captures import Capture
from masktof_cam.sources.files.depth_images import units_in_name
from masktof_cam.sources.lenses import given_lens, is_ray_table, read_ray_table
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.reading import Units


def npz_intrinsics(path: Path, members: list[str]) -> Intrinsics:
    try:
        lens = intrinsics_from_values(StoredArray(path, "intrinsics").read(16))
        for key in members:
            if key.lower().startswith("dist") and "distance" not in key.lower():
                terms = StoredArray(path, key).read(16).ravel().tolist()
                lens = dataclasses.replace(lens, distortion=tuple(np.trim_zeros(terms, "b")))
        if "is_fisheye" in members and StoredArray(path, "is_fisheye").read(1).all():
            lens = dataclasses.replace(lens, is_fisheye=True)
    except (ValueError, MaskTofError) as error:
        raise MaskTofError(f"The intrinsics in {path} cannot be used: {error}") from error
    return lens


class LensFinder:
    """`own` is the lens that a file itself holds."""

    def __init__(self, options: SourceOptions, capture: Capture | None) -> None:
        self._options, self._capture = options, capture
        self._ray_table: RayTable | None = None
        #: Of the lens that was found last.
        self.origin = ""

    def _lens_file(self, path: Path, own: Intrinsics | None) -> str | Path | None:
        return self._options.intrinsics or (None if own else file_names.intrinsics_beside(path))

    def lens(
        self, path: Path, size: tuple[int, int], own: Intrinsics | None
    ) -> Lens | RayTable | None:
        options, spec = self._options, self._lens_file(path, own)
        if is_ray_table(spec):
            if self._ray_table is None or self._ray_table.has_ray.shape != size[::-1]:
                self._ray_table = read_ray_table(Path(spec or ""), size)
                if not options.radial:
                    warn(
                        f"{path.name} is read as z. If its table of rays is a HoloLens's, it holds "
                        "distance along each ray: pass --radial."
                    )
            self.origin = "a table of rays, from --intrinsics"
            return self._ray_table
        if spec is None and self._capture is not None:
            spec = self._capture.lens_file
            own_size = options.intrinsics_size or self._capture.lens_size
            options = dataclasses.replace(options, intrinsics_size=own_size)
        if spec is None:
            self.origin = "from the file itself" if own else ""
            return Lens(own) if own else None
        self.origin = "from --intrinsics" if options.intrinsics else f"from {Path(spec).name}"
        return Lens(given_lens(options, size, spec, path.stem))

    def units(self, path: Path, own: Intrinsics | None, units: Units | None) -> Units | None:
        """A lens file may state them too."""
        spec = self._lens_file(path, own)
        is_scaled = path.suffix.lower() in file_names.PICTURE_SUFFIXES and not units_in_name(path)
        if not (spec and is_scaled) or is_ray_table(spec):
            return units
        scale = stated_depth_scale(spec, path.stem)
        if scale and units and not math.isclose(scale, units.mm_per_unit, rel_tol=1e-3):
            raise UsageError(
                f"The depth_scale in {spec} makes one count {scale:g} mm, but --depth-units makes "
                f"it {units.mm_per_unit:g} mm. Leave that out; or if it is right, "
                "give the lens as numbers."
            )
        return units or (Units(scale, f"the depth_scale in {Path(spec).name}") if scale else None)
