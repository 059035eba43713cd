"""A parcel's measured size: python -m benchmarks.parcel [--real CARTON.npz] [--picture OUT.png]"""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

import click
import cv2
import numpy as np

from masktof_cam import Frame, Refiner, StreamInfo, open_source
from masktof_cam.evaluation.planes import largest_part
from masktof_cam.evaluation.smoothing_peers import bilateral_then_snap
from masktof_cam.formats.images import write_png
from masktof_cam.formats.pictures import heat_map, sheet
from masktof_cam.jobs.glare_calibration import calibrate_glare
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.simulation import real_lens, sim_solids
from masktof_cam.simulation.solid_scenes import sample_slopes
from masktof_cam.simulation.solids import Canvas

_SIZE_MM, _GLARE, _VIEWS = (400, 300, 200), 0.06, 6
#: The footprint is of what stands this far above the floor, and the top of what is this near it.
_ABOVE_MM, _TOP_MM = 30, 15


def _simulated(seed: int) -> Frame:
    """From about 1.2 m, and up to 30 degrees off the vertical."""
    rng, canvas = (
        np.random.default_rng(seed),
        Canvas(sample_slopes(sim_solids.LENS, 640, 480, 2), 2),
    )
    tilt = cv2.Rodrigues(np.r_[rng.uniform(0, 0.5), 0, 0])[0]
    turn = tilt @ cv2.Rodrigues(np.r_[0, 0, rng.uniform(0, np.pi)])[0]
    foot_mm, up = np.r_[rng.uniform(-80, 80, 2), 1200], -tilt[:, 2]
    canvas.plane(foot_mm, up, 0.2)
    centre_mm, half_mm = foot_mm + up * _SIZE_MM[2] / 2, np.divide(_SIZE_MM, 2)
    canvas.solid("box", centre_mm, half_mm, 0.7, cv2.Rodrigues(turn)[0].ravel())
    return Frame(*real_lens.expose(canvas.surfaces(), sim_solids.camera_with(_GLARE), rng))


def _floor(points_mm: np.ndarray) -> np.ndarray:
    """Rows of two axes along it, its upward normal, and a point on it."""
    some, rng = points_mm[:: len(points_mm) // 4000], np.random.default_rng(0)
    planes = np.linalg.pinv(some[rng.integers(len(some), size=(300, 3))]) @ np.ones(3)
    is_on = np.abs(some @ planes.T - 1) < 10 * np.linalg.norm(planes, axis=1)
    on_mm = some[is_on[:, is_on.sum(0).argmax()]]
    axes = np.linalg.svd(on_mm - on_mm.mean(0), full_matrices=False)[2]
    return np.vstack([axes * -np.sign(axes[2] @ on_mm.mean(0)), on_mm.mean(0)])


def _measured(depth_mm: np.ndarray, stream: StreamInfo) -> tuple[list[float], np.ndarray]:
    """The footprint's sides, the top's sides and its height; and each pixel's height."""
    assert stream.rays is not None
    points_mm = np.dstack([*stream.rays.xy_mm(depth_mm), depth_mm])
    *axes, origin_mm = _floor(points_mm[depth_mm > 0])
    placed_mm = np.float32((points_mm - origin_mm) @ np.transpose(axes))
    heights_mm = placed_mm[..., 2] * (depth_mm > 0)
    parcel = largest_part(heights_mm > _ABOVE_MM)
    top_mm = float(
        np.median(heights_mm[parcel & (heights_mm > np.percentile(heights_mm[parcel], 60))])
    )
    top = parcel & (np.abs(heights_mm - top_mm) < _TOP_MM)
    sides_mm = [
        sorted(cv2.minAreaRect(placed_mm[part][:, :2].copy())[1])[::-1] for part in (parcel, top)
    ]
    return [*sides_mm[0], *sides_mm[1], float(np.median(heights_mm[top]))], heights_mm


def _results_mm(raw: Frame, stream: StreamInfo, glare: Path) -> dict[str, np.ndarray]:
    plain, cleared = (Refiner(stream, glare=each).refine(raw) for each in (None, glare))
    return {
        "raw": raw.depth_mm,
        "bilateral, then snap": bilateral_then_snap(raw.depth_mm[None])[0],
        "open": plain.depth_mm,
        "open --min-confidence 0.9": plain.depth_mm * (plain.confidence >= 0.9),
        "open --glare": cleared.depth_mm,
        "open --glare --min-confidence 0.5": cleared.depth_mm * (cleared.confidence >= 0.5),
        "open --glare --min-confidence 0.9": cleared.depth_mm * (cleared.confidence >= 0.9),
    }


@click.command(help=__doc__)
@click.option("--real", help="A capture, whose sizes are printed in place of simulated errors.")
@click.option("--picture", type=click.Path(path_type=Path))
def main(real: str | None, picture: Path | None) -> None:
    boxes = [real] if real else [f"sim:carton,glare={_GLARE},frames=1,seed={n}" for n in (1, 2)]
    with open_source(boxes[0]) as source, tempfile.TemporaryDirectory() as folder:
        stream, glare = source.info, Path(folder, "glare.json")
        glare.write_text(
            json.dumps(calibrate_glare(Supervisor(), boxes, None, {}, {})[0].glare.to_json())
        )
        raws = list(source) if real else map(_simulated, range(_VIEWS))
        views = [_results_mm(raw, stream, glare) for raw in raws]
    true_mm, panels = 0 if real else np.array(_SIZE_MM)[[0, 1, 0, 1, 2]], []
    print("| Method | Footprint | Top | Height |")
    for name in views[0]:
        sizes_mm, heights_mm = zip(*(_measured(view[name], stream) for view in views))
        cells = [format(mm, ".0f" if real else "+.0f") for mm in np.mean(sizes_mm, 0) - true_mm]
        print(f"| {name} | {cells[0]} x {cells[1]} | {cells[2]} x {cells[3]} | {cells[4]} |")
        if name in ("raw", "open", "open --glare"):
            panel = heat_map(heights_mm[0], -30, 60, cv2.COLORMAP_TURBO)[40:440, 120:520]
            panels.append((name, cv2.resize(panel, (300, 300), interpolation=cv2.INTER_AREA)))
    if picture:
        write_png(picture, sheet(panels, 3), overwrite=True)


if __name__ == "__main__":
    main()
