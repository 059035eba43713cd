"""Draws the README's picture from the simulator: python docs/before_after.py FILE.png"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from masktof_cam.cloud import frame_xy_mm

from masktof_cam import Frame, Refiner, StreamInfo, open_source, pictures
from masktof_cam.evaluation.metrics import flying_pixels
from masktof_cam.formats.images import write_png

_ABOVE_THE_FLOOR = np.s_[:378]


def first_frame(spec: str) -> tuple[Frame, StreamInfo]:
    with open_source(spec) as source:
        return next(iter(source)), source.info


def panel(title: str, frame: Frame, stream: StreamInfo) -> tuple[str, np.ndarray]:
    assert frame.truth_mm is not None
    is_flying = flying_pixels(frame.depth_mm, frame.truth_mm)
    title = f"{title}: {is_flying.sum()} flying"
    print(f"{title}, of {frame.valid.sum()} points")
    x_mm, depth_mm, is_flying = (
        image[_ABOVE_THE_FLOOR].ravel()
        for image in (frame_xy_mm(frame, stream)[0], frame.depth_mm, is_flying)
    )
    return title, pictures.side_view(x_mm, depth_mm, is_flying, (-540, 540, 500, 1100), (420, 300))


def main(path: Path) -> None:
    (raw, plain), (masked, rig) = first_frame("sim:frames=1"), first_frame("sim:mask,frames=1")
    panels = [
        panel("Raw, from above", raw, plain),
        panel("No mask, --model open", Refiner(plain, "open").refine(raw), plain),
        panel("Mask, --model fast", Refiner(rig, "fast").refine(masked), rig),
    ]
    write_png(path, pictures.sheet(panels, 3), overwrite=True)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
