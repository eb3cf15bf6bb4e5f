"""The simulator of batch marks that are reused, removed, reared or lost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batchjax.data.batch import MarkCounts
from batchjax.errors import InputError
from batchjax.options import number
from batchjax.studies import settings as check
from batchjax.studies.draws import Draw, Simulator, Values
from batchjax.studies.marking import Marking


def marked_simulator(
    marking: Marking,
    *,
    phi: Any,
    p: Any,
    occasions: Any,
    releases: Any,
    N: Any,
    entry: Any,
    reared: Any,
    loss: Any,
    trial: Any,
) -> Simulator:
    """With ``reared``, ``N`` is a wild superpopulation beside the ``releases``."""
    if not isinstance(reared, bool):
        raise InputError(f"reared is {reared!r}; it must be true or false.")
    for wrong, cause in (
        (reared and releases is None, "reared needs releases."),
        (marking.lead is not None and not reared, "lead needs reared."),
        (trial is not None and marking.retention is None, "trial needs retention."),
        (loss is not None and marking.recaptures == "removed", "Give loss or recaptures removed."),
    ):
        if wrong:
            raise InputError(cause)
    occasions = marking.occasions(occasions)
    fixed = None if releases is None else check.releases_by_occasion(releases, occasions)
    k = check.occasion_count(occasions) if fixed is None else len(fixed)
    is_open, each = marking.is_open(k), "period" if marking.periods else "occasion"
    survival, shares = np.ones(k - 1), np.zeros(k)
    survival[is_open] = check.probabilities("phi", phi, is_open.sum(), "interval")
    shares[np.append(True, is_open)] = check.entry_shares(entry, is_open.sum() + 1, each)
    from_first = N is not None or marking.lead is not None
    capture = (
        check.probabilities("p", p, k, "occasion")
        if from_first
        else check.recapture_probabilities(p, k)
    )
    study = _Study(
        marking,
        fixed,
        None if N is None else number("N", N, 1, check.MAX_COUNT, whole=True),
        shares,
        survival,
        np.nan_to_num(capture),
        1.0 if marking.recaptures == "removed" else number("loss", loss or 0, 0, 1),
        None if trial is None else number("trial", trial, 1, check.MAX_COUNT, whole=True),
    )
    expected: Values = {"phi": np.where(is_open, survival, np.nan), "p": capture}
    expected |= study.run(_Means())[1]
    expected |= {} if marking.retention is None else {"retention": marking.retention}

    def draw(rng: np.random.Generator) -> Draw:
        counts, realised = study.run(rng)
        return Draw(counts, expected, realised)

    options = vars(marking) | {"reared": reared}
    del options["colours"]
    if study.trial:
        options["retention"] = {"age": list(range(1, k)), "checked": [study.trial] * (k - 1)}
    restated = {"phi": survival[is_open], "p": capture[0 if from_first else 1 :]}
    return Simulator(draw, None, restated, expected, options)


class _Means:
    """Stands in for a generator, to give the expected numbers."""

    binomial = multinomial = staticmethod(np.multiply)


@dataclass(frozen=True)
class _Study:
    marking: Marking
    releases: np.ndarray | None  # None where every unmarked animal caught is marked
    size: int | None
    entry: np.ndarray
    survival: np.ndarray
    capture: np.ndarray
    loss: float  # the chance that a recapture is removed
    trial: int | None

    def run(self, rng: Any) -> tuple[MarkCounts, Values]:
        """The counts, and the numbers alive. Beside fixed releases, the population is wild."""
        k, lead, retention = len(self.capture), self.marking.lead, self.marking.retention or 1.0
        mark, is_open = self.marking.mark(k), self.marking.is_open(k)
        released, seen, removed = np.zeros((3, mark.max() + 1, k))
        caught, sizes, entrants = (
            np.zeros(k),
            np.zeros(k),
            rng.multinomial(self.size or 0, self.entry),
        )
        # Those that lost their marks are kept apart, since reared ones are not wild.
        marked, shed, wild = np.zeros(len(seen), entrants.dtype), 0, 0
        for j, p in enumerate(self.capture):
            phi = self.survival[max(j - 1, 0)]
            if j and is_open[j - 1]:
                lived, wild = rng.binomial(marked, phi), rng.binomial(wild, phi)
                marked = rng.binomial(lived, retention)
                shed = rng.binomial(shed, phi) + (lived - marked).sum()
            if lead is not None and self.releases is not None:
                released[mark[j], j] = self.releases[j]
                lived = rng.binomial(self.releases[j], phi**lead)
                kept = rng.binomial(lived, retention**lead)
                marked[mark[j]], shed = marked[mark[j]] + kept, shed + lived - kept
            wild = wild + entrants[j]
            sizes[j] = wild + (marked.sum() + shed if self.releases is None else 0)
            seen[:, j] = taken = rng.binomial(marked, p)
            removed[:, j] = gone = rng.binomial(taken, self.loss)
            marked, new = marked - gone, (rng.binomial(wild, p), rng.binomial(shed, p))
            caught[j] = sum(new) + taken.sum()
            fate = 1.0 if self.releases is None else self.loss
            wild, shed = wild - rng.binomial(new[0], fate), shed - rng.binomial(new[1], fate)
            if lead is None:
                released[mark[j], j] = count = (
                    sum(new) if self.releases is None else self.releases[j]
                )
                marked[mark[j]] += count
        retained = (
            rng.binomial(self.trial, retention ** np.arange(1, k)) * 1.0 if self.trial else None
        )
        total = None if self.size is None else caught[None]
        counts = MarkCounts(
            released[None], seen[None], total, removed[None] if self.loss else None, retained
        )
        return counts, {} if self.size is None else {"N": sizes}
