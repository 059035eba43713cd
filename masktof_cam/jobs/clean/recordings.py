"""Cleans one of our own recordings."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Hashable

import numpy as np

from masktof_cam.errors import MaskTofError
from masktof_cam.formats.helios import MM_PER_COUNT
from masktof_cam.jobs.clean.edits import Edits, copy_with
from masktof_cam.jobs.clean.refining import StoredRefiner
from masktof_cam.jobs.supervisor import Supervisor
from masktof_cam.ros import decoding, recording
from masktof_cam.ros import messages as ros
from masktof_cam.ros.bags.base import Bag
from masktof_cam.ros.recording_reader import MALFORMED, RecordingReader
from masktof_cam.sinks.cloud import frame_xy_mm
from masktof_cam.sources.options import SourceOptions
from masktof_cam.sources.replay import recording_reading


class RecordingCleaning:
    """Our own recordings hold a frame's depth up to twice, and sometimes its x and y."""

    def __init__(self, bag: Bag, options: SourceOptions) -> None:
        self._bag, self._reader, self._is_radial = bag, RecordingReader(bag.path), options.radial
        self.frame_count = self._reader.info.frame_count

    def announce(self, supervisor: Supervisor) -> None:
        reading = recording_reading(self._bag.path, self._reader.info)
        supervisor.note_input(reading.radial_if(self._is_radial))

    def _frame_edits(self, stored: dict[str, bytes], refiner: StoredRefiner) -> dict[str, bytes]:
        frame = self._reader.frame_of(stored)
        stream = frame.stream_or(self._reader.info)
        factors = refiner.factors(frame, stream)
        depth_mm = (frame.depth_mm * factors).astype(np.float32)
        edited = {}
        if recording.EXACT_DEPTH in stored:
            edited[recording.EXACT_DEPTH] = ros.encode_float_array(depth_mm)
        else:
            depth_mm = np.rint(depth_mm / MM_PER_COUNT) * np.float32(MM_PER_COUNT)
        if frame.xy_mm is not None:
            refined = dataclasses.replace(
                frame, depth_mm=depth_mm, correction_mm=depth_mm - frame.depth_mm
            )
            edited[recording.XY] = ros.encode_float_array(frame_xy_mm(refined, stream))
        image = decoding.decode(stored[recording.DEPTH], ros.IMAGE, False, recording.DEPTH)
        depth_m = np.where(
            frame.valid, depth_mm / np.float32(1000), decoding.decode_image(stored[recording.DEPTH])
        )
        depth_m[factors == 0] = np.nan
        return {**edited, recording.DEPTH: decoding.with_data(image, depth_m.tobytes())}

    def _edits(self, refiner: StoredRefiner) -> Edits:
        stored: dict[str, bytes] = {}
        places: dict[str, Hashable] = {}
        for message in self._bag.messages(recording.TYPE_OF_TOPIC):
            stored[message.topic], places[message.topic] = message.data, message.place
            if message.topic == recording.FRAME:
                try:
                    edited = self._frame_edits(stored, refiner)
                except MALFORMED as error:
                    raise MaskTofError(
                        f"{self._bag.path} has a damaged frame. Run `masktof-cam recover` first."
                    ) from error
                yield from ((places[topic], data) for topic, data in edited.items())
                stored = {}

    def write(self, destination: Path, refiner: StoredRefiner) -> None:
        edits = self._edits(refiner.for_another_camera(self._is_radial))
        copy_with(
            self._bag, [recording.DEPTH, recording.EXACT_DEPTH, recording.XY], edits, destination
        )
