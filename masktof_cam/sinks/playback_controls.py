"""The viewer's controls for a file: a slider, single steps, and playing again."""

from __future__ import annotations

import collections
from typing import Any, Callable


class PlaybackControls:
    """Browsers leave requests here, and the thread that reads the file takes them."""

    def __init__(self, gui: Any, pause: Any) -> None:
        self._pause = pause
        #: Each gives a frame's number, from the number of the one that is shown.
        self._requests: collections.deque[Callable[[int], int]] = collections.deque()
        self._slider = gui.add_slider("Frame", 0, 1, 1, 0)
        self._slider.on_update(self._slide)
        gui.add_button_group("Step", ("Back", "Forward")).on_click(self._step)
        gui.add_button("Play from the start").on_click(self._replay)

    # These are coroutines, as viser then calls them in the order of the clicks.
    async def _slide(self, event: Any) -> None:
        if event.client is not None:  # or else it is `show` that moved it
            number, self._pause.value = int(self._slider.value), True
            self._requests.clear()
            self._requests.append(lambda _: number)

    async def _step(self, event: Any) -> None:
        step, self._pause.value = -1 if event.target.value == "Back" else 1, True
        self._requests.append(lambda shown: shown + step)

    async def _replay(self, _event: Any) -> None:
        self._requests.append(lambda _: 0)
        self._pause.value = False

    def take_request(self, shown: int) -> int | None:
        try:
            return max(self._requests.popleft()(shown), 0)
        except IndexError:
            return None

    def show(self, number: int, last: int) -> None:
        self._slider.max = max(last, 1)
        if not self._requests:
            self._slider.value = number
