"""Drift of ICP around a loop, and a TSDF's error: python -m benchmarks.scanning"""

from __future__ import annotations

from pathlib import Path

import click
import cv2
import numpy as np
import open3d

from masktof_cam import Frame, Refiner, StreamInfo, depth_to_points
from masktof_cam.evaluation.smoothing_peers import bilateral_filter
from masktof_cam.formats.images import write_png
from masktof_cam.formats.pictures import sheet, side_view
from masktof_cam.optics.lens import Intrinsics
from masktof_cam.simulation import real_lens
from masktof_cam.simulation.solid_scenes import sample_slopes
from masktof_cam.simulation.solids import Canvas

_WIDTH, _HEIGHT, _SAMPLES, _LENS = 320, 240, 3, (263.0, 263.0, 159.5, 119.5)
_STEPS = 24
_DISTANCE_MM, _ELEVATION_RAD, _FARTHEST_MM = 900, 0.7, 1400
_PAIRING_MM, _VOXEL_MM, _ASTRAY_MM = 10, 4, 4
_icp = open3d.pipelines.registration


def _pose(step: int) -> np.ndarray:
    """From the table's frame, whose z is up, to the camera's."""
    around, pose = cv2.Rodrigues(np.r_[0, 0, 2 * np.pi * step / _STEPS])[0], np.eye(4)
    pose[:3, :3] = cv2.Rodrigues(np.r_[np.pi / 2 + _ELEVATION_RAD, 0, 0])[0] @ around
    pose[2, 3] = _DISTANCE_MM
    return pose


def _view(scene: int, step: int, camera: real_lens.Camera) -> tuple[Frame, np.ndarray]:
    """Of things on a table: the frame, and the true depth at each pixel's centre."""
    rng, (turn, shift_mm) = np.random.default_rng(scene), np.hsplit(_pose(step)[:3], [3])
    canvas = Canvas(sample_slopes(Intrinsics(*_LENS), _WIDTH, _HEIGHT, _SAMPLES), _SAMPLES)
    canvas.plane(shift_mm[:, 0], turn[:, 2], 0.4)
    for kind in ("box", "pipe", "ball") * 3:
        half_mm, own = rng.uniform(25, 70, 3), cv2.Rodrigues(np.r_[0, 0, rng.uniform(0, 3)])[0]
        centre_mm = turn @ np.r_[rng.uniform(-220, 220, 2), half_mm[2]] + shift_mm[:, 0]
        canvas.solid(
            kind, centre_mm, half_mm, rng.uniform(0.3, 0.8), cv2.Rodrigues(turn @ own)[0].ravel()
        )
    surfaces = canvas.surfaces()
    frame = Frame(*real_lens.expose(surfaces, camera, np.random.default_rng([scene, step])))
    return frame, surfaces.depth_mm[1::_SAMPLES, 1::_SAMPLES]


def _cloud(depth_mm: np.ndarray) -> open3d.geometry.PointCloud:
    points_mm = depth_to_points(depth_mm, _LENS)[(depth_mm > 0) & (depth_mm < _FARTHEST_MM)]
    return open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points_mm.astype(float)))


def _drift_mm(depths_mm: list[np.ndarray]) -> float:
    """Where a chain of point-to-plane steps puts the camera after one loop, from where it began."""
    clouds, loop = [_cloud(each).voxel_down_sample(6) for each in depths_mm], np.eye(4)
    for step, cloud in enumerate(clouds):
        following = clouds[(step + 1) % _STEPS]
        following.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(15))
        guess = _pose(step + 1) @ np.linalg.inv(_pose(step))
        how = _icp.TransformationEstimationPointToPlane(), _icp.ICPConvergenceCriteria(0, 0, 5)
        loop = (
            _icp.registration_icp(cloud, following, _PAIRING_MM, guess, *how).transformation @ loop
        )
    return float(np.linalg.norm(loop[:3, 3]))


def _fused_mm(depths_mm: list[np.ndarray]) -> np.ndarray:
    """The points of a TSDF, from the true poses."""
    fusion, images = open3d.pipelines.integration, open3d.geometry
    volume = fusion.UniformTSDFVolume(
        160 * _VOXEL_MM,
        160,
        3 * _VOXEL_MM,
        fusion.TSDFVolumeColorType.NoColor,
        np.full((3, 1), -321.0),
    )
    lens = open3d.camera.PinholeCameraIntrinsic(_WIDTH, _HEIGHT, *_LENS)
    for step, depth_mm in enumerate(depths_mm):
        planes = (
            np.zeros((_HEIGHT, _WIDTH, 3), np.uint8),
            np.ascontiguousarray(depth_mm, np.float32),
        )
        image = images.RGBDImage.create_from_color_and_depth(
            *map(images.Image, planes), 1, _FARTHEST_MM
        )
        volume.integrate(image, lens, _pose(step))
    return np.asarray(volume.extract_point_cloud().points)


@click.command(help=__doc__)
@click.option("--scenes", default=4)
@click.option("--blur-px", default=0.6)
@click.option("--noise-percent", default=0.2)
@click.option("--tsdf/--no-tsdf", default=True, help="It takes most of the time.")
@click.option("--only", default="", help="A part of the methods' names.")
@click.option("--picture", type=click.Path(path_type=Path))
def main(
    scenes: int, blur_px: float, noise_percent: float, tsdf: bool, only: str, picture: Path | None
) -> None:
    camera = real_lens.Camera(blur_px=blur_px, noise_share=noise_percent / 100)
    refiners = [
        Refiner(StreamInfo("table", _WIDTH, _HEIGHT), name) for name in ("open", "open-fast")
    ]
    unsmoothing = Refiner(StreamInfo("table", _WIDTH, _HEIGHT), smoothing=0)
    figures: dict[str, list[tuple[float, float]]] = {}
    for scene in range(scenes):
        raws, truths_mm = zip(*(_view(scene, step, camera) for step in range(_STEPS)))
        large, small = ([each.refine(raw) for raw in raws] for each in refiners)
        moved_mm = np.array([unsmoothing.refine(raw).depth_mm for raw in raws])
        raws_mm = np.array([raw.depth_mm for raw in raws])
        methods = {
            "true depth": truths_mm,
            "raw": raws_mm,
            "bilateral": bilateral_filter(raws_mm) * (raws_mm > 0),
            "open": [each.depth_mm for each in large],
            "open-fast": [each.depth_mm for each in small],
            "open --min-confidence 0.9": [
                each.depth_mm * (each.confidence > 0.9) for each in large
            ],
        }
        methods["open --smoothing 0, then bilateral"] = bilateral_filter(moved_mm) * (raws_mm > 0)
        surface, panels = open3d.geometry.PointCloud(), []
        for step, truth_mm in enumerate(truths_mm if tsdf else truths_mm[:1]):
            surface += _cloud(truth_mm).transform(np.linalg.inv(_pose(step)))
        for name, depths_mm in (each for each in methods.items() if only in each[0]):
            points_mm = _fused_mm(list(depths_mm)) if tsdf else np.zeros((1, 3))
            fused = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points_mm))
            is_astray = np.asarray(fused.compute_point_cloud_distance(surface)) > _ASTRAY_MM
            figures.setdefault(name, []).append(
                (_drift_mm(list(depths_mm)), 100 * is_astray.mean())
            )
            if name in ("raw", "bilateral", "open"):
                view = side_view(*points_mm.T[::2], is_astray, (-320, 320, -20, 180), (640, 200))
                panels.append((name, view))
        if picture and not scene:
            write_png(picture, sheet(panels, 1), overwrite=True)
    print("| Method | Drift in mm, by scene | Mean | TSDF points astray, % |")
    for name, rows in figures.items():
        by_scene, (drift_mm, astray) = ", ".join(f"{mm:.1f}" for mm, _ in rows), np.mean(rows, 0)
        print(f"| {name} | {by_scene} | {drift_mm:.1f} | {f'{astray:.2f}' if tsdf else ''} |")


if __name__ == "__main__":
    main()
