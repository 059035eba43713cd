"""Turns images of measured X, Y and Z into frames that share one set of rays."""

from __future__ import annotations

import cv2
import numpy as np

from masktof_cam.formats.helios import MM_PER_COUNT, PixelCoding, XyzImage
from masktof_cam.frame import Frame
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.optics.lens_fit import fit_to_pixels
from masktof_cam.sources.compiled_decoding import frame_on_rays

_MIN_FIT_DEPTH_MM = 100.0


class RayModel:
    """Rays from a lens fitted to one image, which covers that image's holes too."""

    def __init__(
        self, image: XyzImage, known: Intrinsics | None = None, count_mm: float = MM_PER_COUNT
    ) -> None:
        rows, columns = np.nonzero(image.depth_mm > _MIN_FIT_DEPTH_MM)
        points_mm = np.stack([*image.xy_mm[:, rows, columns], image.depth_mm[rows, columns]])
        pixels = np.stack([columns, rows])
        lens = fit_to_pixels(points_mm, pixels, known) if known else None
        lens = lens or fit_to_pixels(points_mm, pixels)
        self.intrinsics = lens.intrinsics if lens else known
        height, width = image.depth_mm.shape
        self.rays = (
            lens.rays(width, height) if lens else known.rays(width, height) if known else None
        )
        self._tolerance_mm = 0.99 * count_mm
        self._was_on_rays = False

    def decode(self, counts: np.ndarray, coding: PixelCoding) -> Frame:
        """The same as `frame` of the decoded counts, but quicker once the rays have fitted."""
        frame = None
        if self._was_on_rays and self.rays is not None:
            frame = frame_on_rays(counts, coding, self.rays, self._tolerance_mm)
        frame = frame or self.frame(coding.decode(counts))
        self._was_on_rays = frame.xy_mm is None
        return frame

    def frame(self, image: XyzImage) -> Frame:
        """Keeps the measured X and Y unless the rays give all of them to within one count."""
        if self.rays is not None:
            valid = (image.depth_mm > 0).view(np.uint8)
            pairs = zip(self.rays.xy_mm(image.depth_mm), image.xy_mm)
            if all(cv2.norm(*pair, cv2.NORM_INF, valid) < self._tolerance_mm for pair in pairs):
                return Frame(image.depth_mm, image.amplitude)
        return Frame(image.depth_mm, image.amplitude, xy_mm=image.xy_mm)
