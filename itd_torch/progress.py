"""Timings for the report, and a progress bar where one is wanted."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: The stages that are timed, in the order in which the bar shows them.
_STAGES = ("geometry", "assembly", "compression", "solver")
#: The layout of the bar, in tqdm's notation.
_FORMAT = "{desc} |{bar:20}| {elapsed}{postfix}"


class Progress:
    """Times the stages of each solve on a grid. If `is_shown`, it draws a bar on stderr too."""

    def __init__(self, is_shown: bool) -> None:
        #: Seconds by stage, since the last `begin`.
        self.timings: dict[str, float] = defaultdict(float)
        self._bar: Any = None
        if is_shown:
            from tqdm import tqdm

            self._bar = tqdm(total=len(_STAGES), bar_format=_FORMAT, leave=False)

    def begin(self, description: str) -> None:
        """Starts new timings, and names the work on the bar."""
        self.timings = defaultdict(float)
        if self._bar is not None:
            self._bar.set_description_str(description)

    def step(self, text: str) -> None:
        """Shows a short note after the bar, such as the number of an iteration."""
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Adds the time of a `with` block to one of the stages."""
        if self._bar is not None:
            self._bar.n = _STAGES.index(stage)
        self.step(stage)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[stage] += time.perf_counter() - start

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
