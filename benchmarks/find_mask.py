"""Finds the best mask of two apertures on procedural scenes: python -m benchmarks.find_mask OUT.npy

`quality` takes any mask, so each candidate is tried with no training.
"""

from __future__ import annotations

import itertools
from pathlib import Path

import click
import numpy as np

from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.metrics import score
from masktof_cam.formats.mask_files import write_mask_npy
from masktof_cam.formats.model_files import load_mask, load_model
from masktof_cam.optics.mask import Mask
from masktof_cam.simulation import layers, tof
from masktof_cam.simulation.lightfield import LightField

_SINGLE = ("square:3", "disc:5")
_CANDIDATES = [
    f"views:{narrow}:{wide}:{one_in}"
    for narrow, wide, one_in in itertools.product((5, 9), (21, 25, 37, 45), (2, 4, 8))
]
#: Each scene is a row of patches. No training run uses this seed for its scenes.
_SCENES, _PATCHES, _SEED = 10, 12, (2021, 0, 9)
#: One glass must serve a dim scene too, so the MAE is a geometric mean over both.
_DIM_SHARE = 0.25
_TILE_PX, _OPEN_PIXELS, _PLACINGS = 32, 6, 100


def _scene(rng: np.random.Generator) -> LightField:
    """Table tops, as under the paper's protocol."""
    fields: list[LightField] = []
    while len(fields) < _PATCHES:
        patch = layers.random_patch(rng)
        field = layers.stage(patch, rng).field
        is_in_range = field.depth_mm.max() < tof.phase_range_mm(tof.FREQUENCY_HZ)
        fields += [field] if is_in_range and not patch.has_subpixel_edges else []
    starts = np.cumsum([0, *(len(field.depth_mm) for field in fields)])
    return LightField(
        np.concatenate([field.depth_mm for field in fields]),
        np.concatenate([field.light for field in fields]),
        np.concatenate([field.seen + start for field, start in zip(fields, starts)], 2),
    )


def _self_likeness(mask: Mask) -> int:
    """The most fully open pixels that meet others when the tile is shifted, flipped or turned."""
    is_open = mask.cells.all((0, 1)).astype(float)
    laid = [np.rot90(each, turns) for each in (is_open, is_open.T) for turns in range(4)]
    meetings = np.fft.ifft2(np.fft.fft2(laid) * np.fft.fft2(is_open).conj()).real
    return round(meetings.ravel()[1:].max())


def with_open_pixels(spec: str, rng: np.random.Generator) -> Mask:
    """`calibrate` needs these: they show every small shift, and which way up the mask lies."""
    cells = load_mask(spec, _TILE_PX).cells
    views = cells.sum((0, 1))
    placings = []
    for _ in range(_PLACINGS):
        rows, columns = rng.permutation(np.argwhere(views == views.max()))[:_OPEN_PIXELS].T
        placings.append(Mask(cells.copy()))
        placings[-1].cells[..., rows, columns] = 1
    return min(placings, key=_self_likeness)


@click.command()
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--model", "name", default="quality")
@click.option("--overwrite", is_flag=True)
def main(output: Path, name: str, overwrite: bool) -> None:
    rng, model = np.random.default_rng(_SEED), load_model(name)
    fields = [_scene(rng) for _ in range(_SCENES)]
    raws = [score(protocol.expose(field, None).depth_mm, field.truth_mm) for field in fields]

    def ratios(spec: str, light: float) -> dict[str, float]:
        mask = load_mask(spec)
        frames = (protocol.expose(field, mask, light=light) for field in fields)
        refined = (protocol.refine(frame, model, mask=mask) for frame in frames)
        scores = [score(frame.depth_mm, field.truth_mm) for frame, field in zip(refined, fields)]
        return protocol.summarise(list(zip(scores, raws)))

    flying, mae = {}, {}
    for spec in (*_SINGLE, *_CANDIDATES):
        bright, dim = ratios(spec, 1), ratios(spec, _DIM_SHARE)
        flying[spec] = bright["flying_ratio"]
        mae[spec] = (bright["mae_ratio"] * dim["mae_ratio"]) ** 0.5
        print(f"{spec}: flying {flying[spec]:.4f}, MAE {mae[spec]:.4f}")
    most_flying = min(flying[spec] for spec in _SINGLE)
    # The least MAE, among those that leave no more flying pixels than either single aperture.
    best = min(_CANDIDATES, key=lambda spec: (max(flying[spec], most_flying), mae[spec]))
    mask = with_open_pixels(best, rng)
    write_mask_npy(output, mask, overwrite)
    print(f"Wrote {output}: {best} with {_OPEN_PIXELS} open pixels, mask {mask.identity}")


if __name__ == "__main__":
    main()
