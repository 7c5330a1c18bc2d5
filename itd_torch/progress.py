"""Timings for the report, and a progress bar where one is wanted."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_STAGES = ("geometry", "assembly", "compression", "solver")
_FORMAT = "{desc} |{bar:20}| {elapsed}{postfix}"


class Progress:
    def __init__(self, is_shown: bool) -> None:
        self.timings: dict[str, float] = defaultdict(float)
        self._bar: Any = None
        if is_shown:
            from tqdm import tqdm

            self._bar = tqdm(total=len(_STAGES), bar_format=_FORMAT, leave=False)

    def begin(self, description: str) -> None:
        self.timings = defaultdict(float)
        if self._bar is not None:
            self._bar.set_description_str(description)

    def step(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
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
