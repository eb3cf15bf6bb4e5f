"""The counts at a trap that a run passes once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.data import checks
from batchjax.data.batch.counts import shaped
from batchjax.data.limits import MAX_STRATA, check_limit
from batchjax.data.wording import counted, description, listed
from batchjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class RunData:
    """Marked fish released, and fish caught, in ``k`` strata of equal length.

    ``recaptures[i, j]`` counts the fish released in stratum ``i`` and caught in stratum ``j >= i``.
    NaN there, and in ``unmarked``, is a count that was not taken. ``times`` numbers the start of
    each stratum, as its week or its day of the year does, and ``dates`` gives any dates. ``unit``
    is the word for a stratum. A stratum is an ``occasion`` to the shared inference.
    """

    released: Any
    recaptures: Any
    unmarked: Any
    _: KW_ONLY
    times: Any = None
    dates: tuple[str, ...] | None = None
    occasion_labels: tuple[str, ...] | None = None
    unit: str = "stratum"
    covariates: Mapping[str, list[Any]] | None = None
    source: str | None = None
    layout: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    groups = None

    def __post_init__(self) -> None:
        released = checks.float_array(self.released, "released")
        if released.ndim != 1 or not released.size or np.isnan(released).any():
            raise InputError("released needs a number for each stratum; 0 is none.")
        k = len(released)
        check_limit(k, MAX_STRATA, "strata", self.source)
        numbers = np.arange(1.0, k + 1)
        labels = self.occasion_labels or [f"{number:.0f}" for number in numbers]
        checks.freeze(
            self,
            released=released,
            recaptures=np.triu(shaped(self.recaptures, (k, k), "recaptures")),
            unmarked=shaped(self.unmarked, (k,), "unmarked"),
            times=numbers if self.times is None else checks.checked_times(self.times, k),
            dates=checks.checked_labels(self.dates, k, "dates"),
            occasion_labels=checks.checked_labels(labels, k, "occasion_labels"),
            notes=tuple(self.notes),
            warnings=tuple(self.warnings),
        )
        for name in ("released", "recaptures", "unmarked"):
            if bad := checks.bad_count(getattr(self, name)):
                raise InputError(f"{name}{list(bad[0])}: {bad[1]}.")
        if at := checks.first(np.nansum(self.recaptures, axis=1) > released):
            raise InputError(f"{self.stratum(at[0])}: more were recaptured than were released.")

    @property
    def occasions(self) -> int:
        return len(self.released)

    @property
    def labels(self) -> tuple[str, ...]:
        assert self.occasion_labels
        return self.occasion_labels

    @property
    def longest_lag(self) -> int:
        """The most strata between a release and a recapture."""
        release, recovery = np.nonzero(self.recaptures > 0)
        return int((recovery - release).max(initial=0))

    @property
    def trapped(self) -> np.ndarray:
        """Which strata have a count of unmarked fish."""
        return ~np.isnan(self.unmarked)

    @property
    def sampled(self) -> np.ndarray:
        """Which strata have a count of any kind."""
        return self.watched.any(axis=0) | self.trapped

    @property
    def watched(self) -> np.ndarray:
        """Which recaptures could have been more than 0, and were counted."""
        k = self.occasions
        reached = np.triu(np.ones((k, k), bool)) if self.longest_lag else np.eye(k, dtype=bool)
        return reached & ~np.isnan(self.recaptures) & (self.released > 0)[:, None]

    def table(self) -> pd.DataFrame:
        """The counts as a table that the reader takes."""
        import pandas as pd

        columns = {self.unit: self.labels, "released": self.released, "unmarked": self.unmarked}
        for lag in range(self.longest_lag + 1):
            name = f"recaptured_lag{lag}" if self.longest_lag else "recaptured"
            columns[name] = np.append(np.diag(self.recaptures, lag), np.zeros(lag))
        return pd.DataFrame(columns)

    def stratum(self, *places: int) -> str:
        """Names strata in a sentence, as ``week 41``."""
        names = listed([self.labels[place] for place in places])
        return names if self.unit == "date" else f"{self.unit} {names}"

    def describe(self) -> str:
        """What was read, and each assumption that was made in reading it."""
        totals = [
            counted(self.occasions, "stratum", "strata"),
            f"{self.released.sum():,.0f} released",
            counted(np.nansum(self.recaptures), "recapture"),
            f"{np.nansum(self.unmarked):,.0f} unmarked",
        ]
        lag = counted(self.longest_lag, "stratum", "strata")
        details = [
            f"Strata: {self.stratum(0)} to {self.labels[-1]}",
            f"Recaptures: up to {lag} after release"
            if self.longest_lag
            else "Recaptures: all in the stratum of release",
        ]
        gaps = {
            "No release": self.released == 0,
            "No count of recaptures": (self.released > 0) & ~self.watched.any(axis=1),
            "No count of unmarked fish": ~self.trapped,
        }
        details += [
            f"{name}: {self.stratum(*np.flatnonzero(x))}" for name, x in gaps.items() if x.any()
        ]
        if self.covariates:
            details.append(f"Covariates: {listed(self.covariates)}")
        return description(self, ", ".join(totals), details)

    def __repr__(self) -> str:
        return self.describe()
