"""The lens that the user has given."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.intrinsics import read_intrinsics, read_lens_and_size
from masktof_cam.optics.lens import Intrinsics, Rays
from masktof_cam.optics.lens_fit import RayTable
from masktof_cam.sources.options import SourceOptions


def given_lens(
    options: SourceOptions,
    size: tuple[int, int],
    spec: str | Path | None = None,
    frame_name: str = "",
) -> Intrinsics:
    """For an image of this size. `spec` takes the place of the options' own."""
    spec, own_size = spec or options.intrinsics or "", options.intrinsics_size
    lens = read_intrinsics(spec, *(own_size or size), frame_name)
    return lens.scaled(size[0] / own_size[0], size[1] / own_size[1]) if own_size else lens


def is_ray_table(spec: str | Path | None) -> bool:
    return Path(spec or "").suffix.lower() == ".bin"


def read_ray_table(path: Path, size: tuple[int, int]) -> RayTable:
    """Float32 x, y and z of each pixel's ray, or zeros, as a HoloLens's recorder saves them."""
    if not path.is_file():
        raise MaskTofError(f"{path} is not a file. Check the path.")
    if (found := path.stat().st_size) != (wanted := 12 * size[0] * size[1]):
        raise MaskTofError(
            f"{path} has {found} bytes. A table of rays for {size[0]} x {size[1]} pixels has "
            f"{wanted}: x, y and z as float32 for each."
        )
    with np.errstate(all="ignore"):
        rays = np.nan_to_num(np.fromfile(path, "<f4"), posinf=0, neginf=0).reshape(*size[::-1], 3)
        lengths = np.linalg.norm(rays.astype(float), axis=2)
    has_ray = rays[..., 2] > 1e-3
    is_unit = (np.abs(lengths - 1) < 0.01) | (rays[..., 2] == 1)
    if not has_ray.any() or not (is_unit & (lengths < 1e3))[has_ray].all():
        raise MaskTofError(f"{path} is not a table of rays, whose length or whose z is 1.")
    slopes = np.moveaxis(rays[..., :2], 2, 0) / np.where(has_ray, rays[..., 2], np.inf)
    return RayTable(Rays(np.ascontiguousarray(slopes, np.float32)), has_ray)


def given_lens_and_size(
    options: SourceOptions, size: tuple[int, int] | None
) -> tuple[Intrinsics, tuple[int, int] | None]:
    """Where the size is not known, the lens's file may state it."""
    if size is not None:
        return given_lens(options, size), size
    return read_lens_and_size(options.intrinsics or "", options.intrinsics_size)
