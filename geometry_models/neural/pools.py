"""Drawing each step's samples, more of them where the fit is poor."""

import torch
from torch import Tensor

#: The error assumed for a sample that has not been drawn yet. It is high, so that it soon is.
_UNSEEN = 0.01


class Pool:
    """Samples [N, 4] of one shape, each with the error that it had when it was last drawn.

    `focus` is the share that is drawn in proportion to that error. A thin tunnel has few samples,
    and evenly drawn ones let the network close it at almost no loss. `limit` is the distance at
    which the samples' loss is clamped.
    """

    def __init__(self, rows: Tensor, focus: float, limit: float = 0.1) -> None:
        self.rows, self.focus, self.limit = rows, focus, limit
        self.errors = rows.new_full((len(rows) if focus else 0,), _UNSEEN)

    def draw(self, count: int) -> Tensor:
        """[count]: the numbers of the rows for one step, with repeats."""
        focused = round(self.focus * count)
        even = torch.randint(len(self.rows), (count - focused,), device="cpu")
        if not focused:
            return even
        totals = self.errors.cumsum(0, dtype=torch.float64)
        marks = totals[-1] * torch.rand(focused, dtype=totals.dtype, device="cpu")
        return torch.cat([even, torch.searchsorted(totals, marks).clamp_max(len(totals) - 1)])

    def record(self, drawn: Tensor, errors: Tensor) -> None:
        """Keep the `errors` [n] that the rows `drawn` [n] have just had."""
        if self.focus:
            # Which of a row's repeats is written may differ between runs; their errors do not.
            self.errors[drawn] = errors
