import numpy as np
import pytest

import masktof_cam
from masktof_cam import Frame, MaskTofError, Refiner, StreamInfo, depth_to_points, refine_depth
from tests import box, scenes
from tests.box import AMPLITUDE, COUNTS, DEPTH_MM
from tests.helpers import ROOT, clouds, read_all, xyz

LENS = 64, 64, 40, 29


@pytest.mark.parametrize(
    "depth_mm", [COUNTS, 1000 * box.METRES, DEPTH_MM.tolist(), np.ma.masked_equal(COUNTS, 0)]
)
@pytest.mark.parametrize("amplitude", [None, AMPLITUDE])
def test_a_bare_array_is_refined_and_made_into_points(depth_mm, amplitude):
    refined_mm = refine_depth(depth_mm, amplitude)
    box.assert_mended(refined_mm)
    points_mm = depth_to_points(refined_mm, LENS)
    assert points_mm.shape == (60, 80, 3) and np.isnan(points_mm[3, 4]).all()
    assert points_mm[0, 8] == pytest.approx(np.array([-32, -29, 64]) / 64 * refined_mm[0, 8])


def test_frames_built_by_hand_are_each_written_with_a_lens_of_four_numbers(tmp_path):
    frames = [Frame((DEPTH_MM + n).astype(np.float32)) for n in (1, 2, 3)]
    stream = StreamInfo("mine", 80, 60, intrinsics=LENS)
    for _ in range(2):
        assert masktof_cam.export(tmp_path, frames, stream, units="mm", overwrite=True) == 3
    wanted = [depth_to_points(frame.depth_mm, LENS).reshape(-1, 3) for frame in frames]
    assert np.allclose([xyz(cloud) for cloud in clouds(tmp_path)], wanted)
    np.save(tmp_path / "depth_mm.npy", DEPTH_MM)
    assert read_all(tmp_path / "depth_mm.npy", intrinsics=LENS)[0].intrinsics == box.PINHOLE


@pytest.mark.parametrize(
    "call, named",
    [
        (lambda: refine_depth(box.METRES), "`depth_mm` .* metres"),
        (lambda: refine_depth(COUNTS[None]), "`depth_mm` must be"),
        (lambda: refine_depth(COUNTS, AMPLITUDE[1:]), "`amplitude` has shape"),
        (lambda: refine_depth(COUNTS, model="fast"), "open-fast.*`Refiner`"),
        (lambda: depth_to_points(COUNTS, (64, 40)), "`intrinsics` must be"),
        (lambda: Refiner(StreamInfo("mine", 80, 60)).refine(COUNTS), "`refine_depth`"),
        (
            lambda: masktof_cam.write_ply("b.ply", Frame(DEPTH_MM), StreamInfo("mine", 80, 60)),
            "`intrinsics`",
        ),
        (lambda: masktof_cam.clean("a --size.npz", "a.npz"), r"^a.npz .*`overwrite=True`"),
        (lambda: masktof_cam.open_source("a.npz", topic="/depth"), "`topic` does not apply"),
    ],
)
def test_an_error_names_arguments_and_not_flags(run, call, named):
    for name in ("a.npz", "a --size.npz"):
        scenes.save_npz(name, DEPTH_MM)
    with pytest.raises(MaskTofError, match=named) as raised:
        call()
    assert "--" not in str(raised.value)


def test_the_changelog_starts_with_this_version():
    assert masktof_cam.__version__ != "0.1.0"
    assert (ROOT / "CHANGELOG.md").read_text().split("\n## ")[1].startswith(masktof_cam.__version__)
