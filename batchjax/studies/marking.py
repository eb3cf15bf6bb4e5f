"""How a planned or simulated study uses its marks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batchjax.batch.specification import FATES
from batchjax.errors import InputError
from batchjax.options import choice, number
from batchjax.studies import settings as check


@dataclass(frozen=True)
class Marking:
    """``colours`` rotate, with the next on each occasion, or in each of the ``periods``."""

    colours: int | None = None
    periods: tuple[int, ...] | None = None
    recaptures: str = "returned"
    lead: float | None = None
    retention: float | None = None

    @classmethod
    def parse(
        cls, colours: Any, periods: Any, recaptures: Any, lead: Any, retention: Any
    ) -> "Marking":
        if lead is not None and periods is not None:
            raise InputError("Give lead or periods, and not both.")
        return cls(
            None if colours is None else number("colours", colours, 1, 10**6, whole=True),
            None if periods is None else check.primary_periods(periods),
            "returned" if recaptures is None else choice("recaptures", recaptures, FATES),
            None if lead is None else number("lead", lead, 0, 1),
            None if retention is None else number("retention", retention, 1e-6, 1),
        )

    def occasions(self, given: Any) -> Any:
        """The number of occasions, which the periods may give."""
        if self.periods and given not in (None, sum(self.periods)):
            raise InputError(f"occasions is {given}, but the periods have {sum(self.periods)}.")
        return sum(self.periods) if self.periods else given

    def period(self, occasions: int) -> np.ndarray:
        """Each occasion's period, from 0. Without periods, each is one of its own."""
        lengths = self.periods or (1,) * occasions
        return np.repeat(np.arange(len(lengths)), lengths)

    def mark(self, occasions: int) -> np.ndarray:
        """The mark that each occasion's release gets, from 0."""
        return self.period(occasions) % (self.colours or occasions)

    def is_open(self, occasions: int) -> np.ndarray:
        """Whether animals can die in each interval."""
        return np.diff(self.period(occasions)) > 0
