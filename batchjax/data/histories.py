"""Capture histories of individually marked animals."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

NOT_SAMPLED = -1


@dataclass(frozen=True, eq=False)
class HistoryData:
    """One row of ``histories`` for each history: 1 caught, 0 not caught, -1 not sampled.

    ``freq`` animals share each row. ``lost`` marks rows whose animals were not released after
    their last capture. ``group`` names each row's group, and ``covariates`` holds further columns
    with a value for each row. ``periods`` gives the number of occasions in each primary period,
    where the file shows it. ``times`` are the occasions' times, in days where they came from dates.
    """

    histories: Any
    freq: Any = None
    _: KW_ONLY
    lost: Any = None
    group: Any = None
    covariates: dict[str, Any] | None = None
    periods: tuple[int, ...] | None = None
    times: Any = None
    occasion_labels: tuple[str, ...] | None = None
    source: str | None = None
    layout: str | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        histories = np.array(self.histories, dtype=np.int8)
        rows = len(histories)
        freq = np.ones(rows, np.int64) if self.freq is None else np.array(self.freq, np.int64)
        lost = np.zeros(rows, bool) if self.lost is None else np.array(self.lost, bool)
        for name, values in (("histories", histories), ("freq", freq), ("lost", lost)):
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    @property
    def occasions(self) -> int:
        return self.histories.shape[1]
