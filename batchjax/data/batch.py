"""The counts of a batch-mark study."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np


class Counts(NamedTuple):
    """Batch-mark counts with a leading axis for groups. NaN marks a count that was not taken."""

    releases: np.ndarray  # [group, occasion]
    recaptures: np.ndarray  # [group, release, occasion]; 0 on and below the diagonal
    caught: np.ndarray | None  # [group, occasion]


@dataclass(frozen=True, eq=False)
class BatchData:
    """Numbers marked and recaptured on ``k`` occasions.

    ``releases`` has length ``k``. ``recaptures`` is ``k x k``, and ``[i, j]`` counts only for
    ``j > i``; NaN there is a count that was not taken. ``caught`` is each occasion's total catch,
    marked or not. With ``groups``, each of the three has a leading axis for the group.
    ``times`` are the occasions' times, in days where they came from dates.
    """

    releases: Any
    recaptures: Any
    _: KW_ONLY
    caught: Any = None
    times: Any = None
    groups: tuple[str, ...] | None = None
    occasion_labels: tuple[str, ...] | None = None
    cohort_labels: tuple[str, ...] | None = None
    source: str | None = None
    layout: str | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("releases", "recaptures", "caught", "times"):
            if getattr(self, name) is not None:
                values = np.array(getattr(self, name), dtype=float)
                values = np.triu(values, 1) if name == "recaptures" else values
                values.flags.writeable = False
                object.__setattr__(self, name, values)

    @property
    def occasions(self) -> int:
        return self.releases.shape[-1]

    @property
    def counts(self) -> Counts:
        """The counts with a group axis, whether or not the study has groups."""
        k = self.occasions
        caught = None if self.caught is None else self.caught.reshape(-1, k)
        return Counts(self.releases.reshape(-1, k), self.recaptures.reshape(-1, k, k), caught)
