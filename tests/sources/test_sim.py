import numpy as np
import pytest

from masktof_cam.errors import UsageError
from masktof_cam.evaluation.metrics import score
from masktof_cam.simulation import sim_scenes, tof
from masktof_cam.sources import sim


def test_the_scene_moves_and_has_noise_holes_and_flying_pixels(sim_frames):
    first, *_, last = sim_frames[1]
    scores = score(first.depth_mm, first.truth_mm)
    assert 1 < scores.flying_percent < 15 and 98 < scores.kept_percent < 99.9
    assert 0.05 < np.median(np.abs(first.depth_mm - first.truth_mm)) < 1
    assert (first.truth_mm != last.truth_mm).sum() > 1000


@pytest.mark.slow
def test_rendering_only_the_moving_window_equals_rendering_everything():
    *_, (phasors, _) = sim._render_phasors(sim.SimSettings())
    whole = tof.mix_phasors(
        sim_scenes.draw_scene("objects", sim_scenes.POSITIONS - 1).light_field()
    )
    assert (np.abs(phasors - whole) > 0.01 * np.abs(whole)).mean() < 1e-4


def test_a_pose_implies_the_mask():
    settings = sim.parse_settings("wall,x=1.5,rotation=180,mirrored")
    assert settings.scene == "wall" and settings.mask is not None
    assert (settings.pose.offset_px, settings.pose.rotation_deg, settings.pose.mirrored) == (
        (1.5, 0),
        180,
        True,
    )


@pytest.mark.parametrize(
    "text",
    ["speed=3", "scene=moon", "fps=nan", "fps=0", "x=left", "mask=none,x=1", "mirrored=maybe"],
)
def test_bad_options_are_refused(text):
    with pytest.raises(UsageError, match="simulator"):
        sim.parse_settings(text)
