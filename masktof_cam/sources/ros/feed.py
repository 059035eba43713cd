"""One depth topic, with the topics that belong to it."""

from __future__ import annotations

from typing import NamedTuple

from masktof_cam.ros.arrays import is_empty
from masktof_cam.sources.reading import Units
from masktof_cam.sources.ros.drivers import Driver
from masktof_cam.sources.ros.pairing import Arrival, Pairing
from masktof_cam.sources.ros.topics import Seen


class Feed(NamedTuple):
    """A depth topic, and what is known of it."""

    depth: Seen
    driver: Driver
    recognised_by: str | None
    lens: Seen | None = None
    amplitude: Seen | None = None
    units: Units | None = None  # from another topic

    @property
    def topics(self) -> list[str]:
        return [each.name for each in (self.depth, self.lens, self.amplitude) if each]

    def deliver(self, pairing: Pairing, topic: str, arrival: Arrival) -> None:
        if topic == self.depth.name:
            pairing.add_depth(arrival)
        elif self.lens and topic == self.lens.name:
            pairing.lenses.add(arrival)
        elif not is_empty(arrival.message):
            pairing.amplitudes.add(arrival)
