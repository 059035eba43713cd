import numpy as np
import pytest

from masktof_cam.formats.mask_patterns import pattern_mask
from masktof_cam.formats.model_files import load_mask
from masktof_cam.optics.mask import Mask
from masktof_cam.optics.pose import Pose
from masktof_cam.optics.registration import Registration
from masktof_cam.registration.alignment import Advice
from masktof_cam.registration.fit import fit_one_of, fit_registration
from masktof_cam.registration.flat_field import RegistrationError
from tests.flat_fields import flat_field, random_pose, worst_corner_px

NEARLY_ALIGNED = {"offset_px": [3.2, 1.07], "rotation_deg": 0.0, "scale": 1.0, "mirrored": False}


def field(mask, pose=NEARLY_ALIGNED, **options):
    return flat_field(mask.cells, pose, np.random.default_rng(0), **options)


def error_px(pose, found):
    return worst_corner_px(pose, found.to_json(), found.mask.tile_px)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pose",
    [NEARLY_ALIGNED, *(random_pose(np.random.default_rng(seed)) for seed in range(100, 104))],
)
def test_the_pose_is_found_with_no_guess_and_followed_with_one(pose):
    image = field(load_mask(), pose)
    found = fit_registration(image, load_mask())
    assert (
        error_px(pose, found) < 0.05
        and found.covered_polygon_px is None
        and found.fit["focus"] > 0.9
    )
    stale = Pose((0, 0), pose["rotation_deg"] + 0.7, 1, pose["mirrored"])
    assert error_px(pose, fit_registration(image, load_mask(), stale)) < 0.1


@pytest.mark.slow
def test_defocus_and_distortion_are_measured():
    pose = random_pose(np.random.default_rng(7))
    found = fit_registration(field(load_mask(), pose, blur_px=0.4, distortion=0.008), load_mask())
    assert error_px(pose, found) < 0.05 and found.fit["focus"] < 0.8
    assert found.pose.blur_px == pytest.approx(0.4, abs=0.08)
    assert found.pose.distortion == pytest.approx(0.008, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("beyond", [0, 3000], ids=["chrome", "clear glass"])
def test_a_mask_over_one_corner_is_found_and_outlined(beyond):
    pose = random_pose(np.random.default_rng(8))
    image, is_outside = field(load_mask(), pose), np.ones((480, 640), bool)
    is_outside[:220, :280] = False
    image[is_outside] = beyond + np.random.default_rng(0).normal(20, 5, is_outside.sum())
    found = fit_registration(image, load_mask())
    assert (
        error_px(pose, found) < 0.05
        and (found.outside_mask((480, 640)) == is_outside).mean() > 0.975
    )


@pytest.mark.slow
@pytest.mark.parametrize("spec, tile_px", [("gaussian", 5), ("barcode", 16), ("gaussian", 64)])
def test_other_masks_and_tile_sizes_register(spec, tile_px):
    mask, pose = (
        pattern_mask(spec, tile_px, np.random.default_rng(1)),
        random_pose(np.random.default_rng(9)),
    )
    assert error_px(pose, fit_registration(field(mask, pose), mask)) < 0.05


def unturned(mask, x, y):
    pose = {**NEARLY_ALIGNED, "offset_px": [x, y]}
    found = fit_one_of(field(mask, pose, size=(320, 240)), [load_mask(), mask])
    return worst_corner_px(pose, found.to_json(), mask.tile_px, (320, 240))


@pytest.mark.slow
@pytest.mark.parametrize("offset_px", [(0, 0), (0.1, 0), (0.3, 0), (7.5, -3.06)])
def test_the_mixed_mask_is_found_at_any_offset_among_the_shipped_ones(offset_px):
    assert unturned(load_mask("mixed"), *offset_px) < 0.05


@pytest.mark.slow
def test_the_mixed_mask_is_found_however_it_is_turned():
    pose, mask = random_pose(np.random.default_rng(101)), load_mask("mixed")
    assert error_px(pose, fit_one_of(field(mask, pose), [load_mask(), mask])) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("x", [0, 0.3])
def test_where_a_shift_does_not_show_the_middle_is_taken_with_a_warning(x):
    with pytest.warns(UserWarning, match=r"can shift by 0\.1. px either way"):
        assert unturned(load_mask("gaussian"), x, 0) < 0.02


def other(spec, tile_px=8):
    return pattern_mask(spec, tile_px, np.random.default_rng(5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_image, cause",
    [
        (lambda: field(other("open")), "No mask in view"),
        (lambda: np.zeros((480, 640), np.float32), "No mask in view"),
        (lambda: np.full((480, 640), 900, np.float32), "No mask in view"),
        (lambda: field(other("gaussian")), "Wrong mask"),
        (lambda: field(other("gaussian", 11)), "Wrong mask"),
        (lambda: np.minimum(field(load_mask()), 400), "saturated"),
    ],
)
def test_it_refuses_and_says_why(make_image, cause):
    with pytest.raises(RegistrationError, match=cause):
        fit_registration(make_image(), load_mask())


@pytest.mark.slow
def test_symmetric_and_uniform_masks_are_ambiguous():
    glass = other("gaussian").glass
    for mask in (Mask.from_glass(glass | glass[:, ::-1]), other("disc:5")):
        with pytest.raises(RegistrationError, match="Ambiguous"):
            fit_registration(field(mask, random_pose(np.random.default_rng(3))), mask)


@pytest.mark.parametrize("rotation_deg, mirrored", [(0.3, False), (179.6, False), (0.2, True)])
def test_following_the_advice_aligns_the_rig(rotation_deg, mirrored):
    def advice(pose):
        return Advice.of(Registration(pose, fit={"focus": 1}), (480, 640), pixel_pitch_um=10)

    pose = Pose((3.3, -1.2), rotation_deg, 1, mirrored)
    told = advice(pose)
    step = pose.sensor_step(told.move_x_um / 10, told.move_y_um / 10)
    turn_deg = -told.turn_deg if mirrored else told.turn_deg
    moved = Pose(tuple(np.add(pose.offset_px, step)), rotation_deg + turn_deg, 1, mirrored)
    assert told.well_aligned_share < 0.5 and advice(moved).well_aligned_share == 1


def test_the_shipped_masks_throughput_varies_and_has_no_symmetry():
    throughput = load_mask().cells.sum(axis=(0, 1)).astype(float)
    laid = [np.rot90(each, turns) for each in (throughput, throughput.T) for turns in range(4)]
    shifted = [np.roll(each, shift, (0, 1)).ravel() for each in laid for shift in np.ndindex(8, 8)]
    assert throughput.std() > 0.2 * throughput.mean() and np.corrcoef(shifted)[0, 1:].max() < 0.75
