"""Accuracy and time of `calibrate` over seeded poses: python -m benchmarks.registration [COUNT]"""

import sys
import time

import numpy as np

from masktof_cam.formats.model_files import load_mask
from masktof_cam.registration.fit import fit_registration
from tests.flat_fields import flat_field, random_pose, worst_corner_px


def main(count: int) -> None:
    mask, errors_px, times_s = load_mask(), [], []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        pose = random_pose(rng)
        image = flat_field(mask.cells, pose, rng)
        started_s = time.perf_counter()
        found = fit_registration(image, mask)
        times_s.append(time.perf_counter() - started_s)
        errors_px.append(worst_corner_px(pose, found.to_json(), mask.tile_px))
    print(
        f"{count} poses, worst corner: "
        f"median {np.median(errors_px):.4f} px, worst {max(errors_px):.4f} px"
    )
    print(f"Time per fit: median {np.median(times_s):.2f} s, worst {max(times_s):.2f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
