"""A lens's glare: the shares of each pixel's light that it scatters over several widths."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np

from masktof_cam.errors import MaskTofError, check_format_version
from masktof_cam.optics.registration import stored_number

FORMAT_VERSION = 1
#: Each Gaussian's sigma, and how many times smaller the image is that it blurs.
WIDTHS_PX = ((2.5, 2), (7.0, 4), (20.0, 8), (60.0, 16))
MOST_SHARE = 0.3
#: A block of pixels with fewer points than this is not made up to full brightness.
_LEAST_FILLED = 0.25


def _resized(image: np.ndarray, like: tuple[int, ...], how: int = cv2.INTER_LINEAR) -> np.ndarray:
    return cv2.resize(image, (like[1], like[0]), interpolation=how)


def _shrunk(image: np.ndarray) -> np.ndarray:
    return _resized(image, tuple(-(-side // 2) for side in image.shape), cv2.INTER_AREA)


@dataclass(frozen=True)
class Glare:
    shares: tuple[float, ...]  # for each of `WIDTHS_PX`
    frequency_hz: float
    image_size: tuple[int, int]  # width, height
    camera: str = ""  # the source that it was measured with
    camera_serial: str = ""
    fx_px: float | None = None
    fit: dict[str, float] = field(default_factory=dict)

    def scattered(self, parts: list[np.ndarray], is_seen: np.ndarray) -> list[np.ndarray]:
        """The glare in each of these images of light, which are 0 where nothing `is_seen`.

        A thin hole still scatters light, so it takes that of the points beside it.
        """
        filled = _shrunk(is_seen.view(np.uint8) * np.uint8(255)).astype(np.float32)
        gain = 255 / np.maximum(filled, 255 * _LEAST_FILLED)
        return [_resized(self._blurred(_shrunk(part) * gain), part.shape) for part in parts]

    def _blurred(self, image: np.ndarray, level: int = 0) -> np.ndarray:
        """Each width at half the size of the one before, so that the wide ones cost little."""
        sigma_px, step_px = WIDTHS_PX[level]
        own = cv2.GaussianBlur(image, (0, 0), sigma_px / step_px, borderType=cv2.BORDER_REPLICATE)
        own = own * np.float32(self.shares[level])
        if level + 1 < len(WIDTHS_PX):
            own += _resized(self._blurred(_shrunk(image), level + 1), image.shape)
        return own

    def to_json(self) -> dict[str, Any]:
        sigmas_px = [sigma_px for sigma_px, _ in WIDTHS_PX]
        return {
            "format_version": FORMAT_VERSION,
            "sigmas_px": sigmas_px,
            **dataclasses.asdict(self),
        }

    @classmethod
    def from_json(cls, stored: Any, origin: object) -> Glare:
        try:
            if not isinstance(stored, dict):
                raise ValueError("it is not a JSON object")
            check_format_version(stored["format_version"], FORMAT_VERSION, origin)
            shares = tuple(
                stored_number(each, "a share", 0, MOST_SHARE) for each in stored["shares"]
            )
            if stored["sigmas_px"] != [px for px, _ in WIDTHS_PX] or len(shares) != len(WIDTHS_PX):
                raise ValueError("its sigmas_px or its count of shares has been changed")
            width, height = (int(stored_number(n, "image_size", 1)) for n in stored["image_size"])
            fx_px = stored.get("fx_px")
            return cls(
                shares,
                stored_number(stored["frequency_hz"], "frequency_hz", 1e5, 1e10),
                (width, height),
                str(stored.get("camera") or ""),
                str(stored.get("camera_serial") or ""),
                None if fx_px is None else stored_number(fx_px, "fx_px", 1),
            )
        except KeyError as error:
            raise MaskTofError(
                f"{origin} has no {error}, so it is no file from `masktof-cam calibrate-glare`."
            ) from error
        except (TypeError, ValueError) as error:
            raise MaskTofError(f"The glare in {origin} cannot be used: {error}.") from error
