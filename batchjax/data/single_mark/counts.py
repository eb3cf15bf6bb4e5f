"""The numbers caught, recaptured and returned on each occasion."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from batchjax.data import checks
from batchjax.data.wording import counted, description, listed
from batchjax.errors import InputError


class Samples(NamedTuple):
    """One population's occasions, in order."""

    caught: np.ndarray
    recaptured: np.ndarray
    returned: np.ndarray  # with a mark, old or new

    @property
    def at_large(self) -> np.ndarray:
        """The marked animals before each occasion."""
        return _before(self.returned - self.recaptured)

    @property
    def lost(self) -> np.ndarray:
        """The animals that were not returned, before each occasion."""
        return _before(self.caught - self.returned)

    @property
    def seen(self) -> float:
        return float((self.caught - self.recaptured).sum())

    def fault(self) -> tuple[str, int, str] | None:
        """The first impossible count: its field, its occasion, and the cause."""
        limits = (
            ("recaptured", self.caught, "caught"),
            ("returned", self.caught, "caught"),
            ("recaptured", self.at_large, "marked and at large"),
        )
        for name, most, what in limits:
            if at := checks.first(getattr(self, name) > most):
                count = getattr(self, name)[at]
                return (
                    name,
                    at[0],
                    f"{count:,.0f} were {name}, but only {most[at]:,.0f} were {what}",
                )
        return None


def _before(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values) - values


@dataclass(frozen=True, eq=False, repr=False)
class SingleMarkData:
    """A value for each sample. ``group`` names each one's population, if there are several."""

    caught: Any
    recaptured: Any
    returned: Any
    _: KW_ONLY
    group: tuple[str, ...] | None = None
    source: str | None = None
    layout: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        counts: dict[str, Any] = {
            x: checks.float_array(getattr(self, x), x) for x in Samples._fields
        }
        for name, values in counts.items():
            is_whole = not (np.isnan(values).any() or checks.bad_count(values))
            if not (is_whole and values.shape == (counts["caught"].size,)):
                raise InputError(f"{name} needs a count for each sample.")
        group = checks.checked_labels(self.group, len(counts["caught"]), "group")
        checks.freeze(
            self, **counts, group=group, notes=tuple(self.notes), warnings=tuple(self.warnings)
        )
        for _, samples in self.populations():
            if fault := samples.fault():
                raise InputError(f"On occasion {fault[1] + 1}, {fault[2]}.")

    @property
    def groups(self) -> tuple[str, ...] | None:
        return None if self.group is None else tuple(dict.fromkeys(self.group))

    @property
    def occasions(self) -> int:
        return max(len(samples.caught) for _, samples in self.populations())

    def populations(self) -> Iterator[tuple[str | None, Samples]]:
        for name in self.groups or (None,):
            own = slice(None) if name is None else np.array(self.group) == name
            yield name, Samples(self.caught[own], self.recaptured[own], self.returned[own])

    def describe(self) -> str:
        """What was read, and each assumption that was made in reading it."""
        totals = [
            counted(self.occasions, "occasion"),
            f"{self.caught.sum():,.0f} caught",
            counted(self.recaptured.sum(), "recapture"),
        ]
        details = [f"Groups: {listed(self.groups)}"] if self.groups else []
        if lost := sum(samples.lost[-1] for _, samples in self.populations()):
            details.append(
                f"Lost on capture: the {lost:,.0f} not returned before the last occasion"
            )
        return description(self, ", ".join(totals), details)

    def __repr__(self) -> str:
        return self.describe()
