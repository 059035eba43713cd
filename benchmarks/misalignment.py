"""Flying pixels against misalignment: python -m benchmarks.misalignment SCENES"""

from __future__ import annotations

import sys
from pathlib import Path

from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.metrics import score
from masktof_cam.evaluation.scenes import find_scene_folders, load_scene
from masktof_cam.formats.model_files import SHIPPED_MASKS, load_mask, load_model
from masktof_cam.optics.pose import Pose

POSES = {
    "aligned": Pose(),
    "3, -5 px": Pose((3, -5)),
    "3, -5 px, 1/36 px": Pose((3 + 1 / 36, -5)),
    "3, -5 px, 1/18 px": Pose((3 + 1 / 18, -5)),
    "3, -5 px, 1/9 px": Pose((3 + 1 / 9, -5)),
    "3, -5 px, 1/9 px, 0.02 deg": Pose((3 + 1 / 9, -5), 0.02),
    "3, -5 px, 2/9 px": Pose((3 + 2 / 9, -5)),
    "3, -5 px, 3/9 px": Pose((3 + 3 / 9, -5)),
    "3, -5 px, 1/2 px": Pose((3.5, -5)),
    "0.05 deg": Pose(rotation_deg=0.05),
    "1 deg": Pose(rotation_deg=1),
    "scale 1.001": Pose(scale=1.001),
    "blur 0.05 px": Pose(blur_px=0.05),
    "blur 0.1 px": Pose(blur_px=0.1),
    "blur 0.2 px": Pose(blur_px=0.2),
    "3.15, -5.1 px, 0.05 deg, blur 0.1 px": Pose((3.15, -5.1), 0.05, blur_px=0.1),
}


#: The model, the mask, and whether the model is told where the mask lies.
COLUMNS = {
    "`quality`, mixed": ("quality", "mixed", True),
    "not registered": ("quality", "mixed", False),
    "`fast`, mixed": ("fast", "mixed", True),
    "`quality`, default": ("quality", "default", True),
    "`fast`, default": ("fast", "default", True),
}


def main(scenes: Path) -> None:
    fields = [load_scene(folder) for folder in find_scene_folders(scenes)]
    raws = [score(protocol.expose(field, None).depth_mm, field.truth_mm) for field in fields]
    masks = {name: load_mask(name) for name in SHIPPED_MASKS}
    print(f"| Misalignment | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
    for row, pose in POSES.items():
        frames = {
            name: [protocol.expose(field, mask, pose) for field in fields]
            for name, mask in masks.items()
        }
        cells = []
        for name, mask, is_told in COLUMNS.values():
            rig = load_model(name), pose if is_told else Pose(), masks[mask]
            scores = [
                score(protocol.refine(frame, *rig).depth_mm, field.truth_mm)
                for frame, field in zip(frames[mask], fields)
            ]
            summary = protocol.summarise(list(zip(scores, raws)))
            cells.append("{flying_ratio:.3f} ({mae_ratio:.3f})".format(**summary))
        print(f"| {row} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
