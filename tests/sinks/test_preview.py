import cv2
import numpy as np
import pytest

from tests import box, scenes

RED = [30, 40, 230]


def preview(run, depth_mm, *flags):
    scenes.save_npz("深 a.npz", depth_mm)
    run("preview", "深 a.npz", "-o", "a.png", "--overwrite", *flags)
    return cv2.imread("a.png")


def side_views(picture):
    return np.hsplit(picture[550:930], 2)


def test_flying_pixels_show_in_red_and_then_lie_on_the_surfaces(run):
    def in_mid_air(view):
        is_red = (view == RED).all(2)
        is_surface = ((view != 255).any(2) & ~is_red).view(np.uint8)
        return (is_red & (cv2.dilate(is_surface, np.ones((15, 15))) == 0)).sum() / is_red.sum()

    raw, refined = map(in_mid_air, side_views(preview(run, box.DEPTH_MM)))
    assert raw > 0.3 and refined < 0.02


def test_outliers_do_not_shrink_the_subject(run):
    depth_mm = box.DEPTH_MM.copy()
    depth_mm[::5, ::5] = np.random.default_rng(0).uniform(5000, 50_000, (12, 16))
    depth_mm[:8, :8] = 40_000
    clean, spoilt = (
        (side_views(preview(run, each))[0] != 255).any(2).mean()
        for each in (box.DEPTH_MM, depth_mm)
    )
    assert clean > 0.15 and spoilt > 0.7 * clean


@pytest.mark.slow
def test_frames_are_drawn_one_below_another(run):
    stack = np.stack([box.DEPTH_MM, 0 * box.DEPTH_MM, box.DEPTH_MM[:, ::-1] + 300, box.DEPTH_MM])
    first, third, both = (
        preview(run, stack, *flags) for flags in ((), ("--frames", "2:3"), ("--frames", 3))
    )
    assert np.array_equal(both, np.vstack([first, third])) and not np.array_equal(
        first[:30], third[:30]
    )
    assert "no points" in run("preview", "深 a.npz", "-o", "b.png", "--frames", "1:2", status=1)
