"""Flying pixels against misalignment: python -m benchmarks.misalignment SCENES"""

from __future__ import annotations

import sys
from pathlib import Path

from masktof_cam.evaluation import protocol
from masktof_cam.evaluation.metrics import score
from masktof_cam.evaluation.scenes import find_scene_folders, load_scene
from masktof_cam.formats.model_files import load_model
from masktof_cam.optics.pose import Pose

POSES = {
    "aligned": Pose(),
    "3, -5 px": Pose((3, -5)),
    "3, -5 px, 1/9 px": Pose((3 + 1 / 9, -5)),
    "3, -5 px, 1/9 px, 0.02 deg": Pose((3 + 1 / 9, -5), 0.02),
    "3, -5 px, 2/9 px": Pose((3 + 2 / 9, -5)),
    "3, -5 px, 3/9 px": Pose((3 + 3 / 9, -5)),
    "3, -5 px, 1/2 px": Pose((3.5, -5)),
    "0.05 deg": Pose(rotation_deg=0.05),
    "1 deg": Pose(rotation_deg=1),
    "scale 1.001": Pose(scale=1.001),
    "blur 0.1 px": Pose(blur_px=0.1),
    "blur 0.2 px": Pose(blur_px=0.2),
    "3.15, -5.1 px, 0.05 deg, blur 0.1 px": Pose((3.15, -5.1), 0.05, blur_px=0.1),
}


def main(scenes: Path) -> None:
    models = [load_model(name) for name in ("fast", "quality")]
    scored: dict[str, list[list]] = {name: [[], [], [], []] for name in POSES}
    for folder in find_scene_folders(scenes):
        field = load_scene(folder)
        raw = score(protocol.expose(field, None).depth_mm, field.truth_mm)
        for name, pose in POSES.items():
            frame = protocol.expose(field, models[0].info.mask, pose)
            cases = [(model, told) for model in models for told in (pose, Pose())]
            for column, (model, told) in zip(scored[name], cases):
                column.append(
                    (score(protocol.refine(frame, model, told).depth_mm, field.truth_mm), raw)
                )
    print(
        "| Misalignment | `fast`, registered | not registered | `quality`, registered | "
        "not registered |"
    )
    print("|---|---|---|---|---|")
    for name, columns in scored.items():
        cells = (
            "{flying_ratio:.3f} ({mae_ratio:.2f})".format(**protocol.summarise(c)) for c in columns
        )
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
