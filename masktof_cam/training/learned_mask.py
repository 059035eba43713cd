"""The mask as a trainable parameter, and the imperfect rig that holds it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import diffraction_blur_px
from masktof_cam.optics.views import VIEW_COUNT, VIEWS_PER_SIDE

#: A flat field shows the tile only if throughput varies this much (mean deviation over mean) ...
_MIN_THROUGHPUT_SPREAD = 0.18
#: ... and shows every sub-pixel shift only if this share of each row and column of views is open:
#: a shift changes the flat field only while open cells are crossing a pixel's border.
_MIN_LINE_SHARE = 0.012
#: The pose is ambiguous if the tile's throughput resembles itself shifted, flipped or turned.
_MAX_SELF_LIKENESS = 0.6
#: Without an upper limit, one wide-open pixel supplies all the variation, and a dot is symmetric.
_MIN_OPEN_VIEWS, _MAX_OPEN_VIEWS = 3.0, 25.0
_REGISTRATION_ERROR_CELLS = 0.12
_MOST_LOGIT = 2.0


class LearnedMask(nn.Module):
    """Binary in the forward pass, with a sigmoid's gradient."""

    def __init__(self, start: Mask, light_share: float | None = None) -> None:
        """With `light_share`, exactly that share of the cells is open at every step."""
        super().__init__()
        self._light_share = light_share
        logits = torch.from_numpy(start.glass.astype(np.float32)) - 0.5
        if light_share is not None:  # breaks the ties
            logits += 0.02 * torch.randn(logits.shape)
        self.logits = nn.Parameter(logits)

    def _margins(self) -> Tensor:
        if self._light_share is None:
            return self.logits
        opened = max(1, round(self._light_share * self.logits.numel()))
        either_side = (
            self.logits.detach().flatten().topk(min(opened + 1, self.logits.numel())).values[-2:]
        )
        return self.logits - either_side.mean()

    def glass(self) -> Tensor:
        margins = self._margins()
        soft = torch.sigmoid(margins)
        return (margins > 0).float() + (soft - soft.detach())

    def to_mask(self) -> Mask:
        return Mask.from_glass((self._margins() > 0).cpu().numpy())

    @torch.no_grad()
    def restrain(self) -> None:
        """No cell is beyond changing, but for a cross in one pixel, which shows every shift."""
        self.logits.clamp_(-_MOST_LOGIT, _MOST_LOGIT)
        pixel = self.logits[:VIEWS_PER_SIDE, :VIEWS_PER_SIDE]
        pixel[VIEWS_PER_SIDE // 2] = pixel[:, VIEWS_PER_SIDE // 2] = 1.5 * _MOST_LOGIT

    def penalty(self) -> Tensor:
        """Keeps the mask registrable from a flat field, no pixel blind, and the apertures small.

        The gradient sees that a wider aperture is less noisy, but not the wrong choices of
        surface that it causes, so the last term stands in for those.
        """
        cells = _per_pixel(self.glass()[None])[0].unflatten(-1, (VIEWS_PER_SIDE, VIEWS_PER_SIDE))
        views = cells.sum((2, 3))
        spread = (views - views.mean()).abs().mean() / views.mean()
        line_shares = torch.cat([cells.mean((0, 1, 2)), cells.mean((0, 1, 3))])
        return (
            functional.relu(_MIN_THROUGHPUT_SPREAD - spread)
            + functional.relu(_MIN_LINE_SHARE - line_shares).sum()
            + functional.relu(_MIN_OPEN_VIEWS - views).mean()
            + functional.relu(views - _MAX_OPEN_VIEWS).mean()
            + 0.05 * functional.relu(_self_likeness(views) - _MAX_SELF_LIKENESS).sum()
            + cells.mean() * (self._light_share is None)
        )


def _self_likeness(views: Tensor) -> Tensor:
    """The correlation of a T x T tile with every other way to lay it."""
    centred = views - views.mean()
    laid = [each.rot90(turns) for each in (centred, centred.mT) for turns in range(4)]
    spectra = torch.fft.fft2(torch.stack(laid))
    products = torch.fft.ifft2(spectra * spectra[0].conj()).real.flatten()
    return products[1:] / (products[0] + 1)


def _per_pixel(glass: Tensor) -> Tensor:
    """N x 9T x 9T cells to N x T x T x 81."""
    tile_px = glass.shape[-1] // VIEWS_PER_SIDE
    cells = glass.reshape(-1, tile_px, VIEWS_PER_SIDE, tile_px, VIEWS_PER_SIDE)
    return cells.permute(0, 1, 3, 2, 4).reshape(-1, tile_px, tile_px, VIEW_COUNT)


def _resampling(side: int, shift_cells: np.ndarray, blur_cells: np.ndarray) -> np.ndarray:
    """Matrices that shift and blur one axis of a periodic tile, N x 2 x side x side."""
    cells = np.arange(side)
    kernel = np.maximum(
        1 - np.abs((cells - shift_cells[..., None] + side / 2) % side - side / 2), 0
    )
    spread = np.exp(
        -0.5 * np.square(np.minimum(cells, side - cells) / (blur_cells[:, None, None] + 0.05))
    )
    kernel = np.fft.irfft(np.fft.rfft(kernel) * np.fft.rfft(spread), side).clip(0)
    kernel = (kernel / kernel.sum(-1, keepdims=True)).astype(np.float32)
    return kernel[..., (np.arange(side)[:, None] - np.arange(side)) % side]


def mounted_apertures(
    glass: Tensor, count: int, aligned_share: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The apertures of `count` random rigs: as they are, and as their registration has them.

    `glass` is one tile for all, or one for each.
    A rig that is off is mostly within a few cells, and sometimes anywhere. Its blur covers the
    diffraction of a relay of f/1.4 to f/4 at 850 nm.
    """
    side = glass.shape[-1]
    is_off = rng.random(count) >= aligned_share
    off_cells = rng.normal(0, 1, (count, 2)) * rng.choice([0.5, 1.0, 1.5, 2.0, 4.0], (count, 1))
    shift = rng.integers(0, side // 9, (count, 2)) * 9 + off_cells * is_off[:, None]
    f_number = rng.uniform(1.4, 4, count)
    blur = diffraction_blur_px(f_number) * VIEWS_PER_SIDE * is_off * (rng.random(count) < 0.65)
    error = rng.normal(0, _REGISTRATION_ERROR_CELLS, (count, 2)) * is_off[:, None]
    error *= rng.random((count, 1)) < 0.5

    def seen_at(shift_cells: np.ndarray) -> Tensor:
        rows, columns = torch.from_numpy(_resampling(side, shift_cells, blur)).to(glass).unbind(1)
        return _per_pixel(rows @ glass @ columns.mT)

    return seen_at(shift), seen_at(shift + error)
