"""The unmarked population of a joint model: its parameters, its moments and its simulation."""

from typing import NamedTuple

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.joint.counts import Unmarked
from batchjax.batch.simulate import draw_studies
from batchjax.data.batch import MarkCounts
from batchjax.errors import InputError
from batchjax.inference.compiled import rows_of

_TOO_MANY = 1e15  # whole numbers are exact in float64 up to about here


class UnmarkedRates(NamedTuple):
    """Arrays ``[..., occasion]``, each for the whole interval that *ends* at that occasion.

    The first occasion's ``inflow`` is the expected initial population.
    """

    survival: np.ndarray
    capture: np.ndarray
    inflow: np.ndarray
    fertility: np.ndarray


class UnmarkedProcess:
    """The design of the unmarked animals.

    Attributes:
        matrix, offset: ``[group, 3, occasion]``, and the predictors there of survival, capture
            and the log of the recruits expected (in all, or for each animal).
        gaps: The length of the interval that ends at each occasion; 1 for the first.
        per_capita: For each occasion, whether its recruits are in proportion to the population.
    """

    def __init__(self, design: BatchDesign) -> None:
        options = design.specification
        assert options.unmarked
        self.design, self.fate = design, options.unmarked
        self.observed = design.unmarked
        self.marked = design.counts.released.sum(axis=1) * (not options.reared)  # of each catch
        groups, k = self.observed.caught.shape
        each = np.arange(k)
        self.gaps = np.append(1.0, design.grid.gaps)
        self.per_capita = (each > 0) & (options.recruitment == "per-capita")
        parameters = design.parameters
        is_open = design.grid.gaps > 0  # an interval within a period has no parameter
        self.rows = {
            "phi": np.maximum(design.rows["phi"][:, -1, :-1], 0),
            "p": np.maximum(design.rows["p"][:, -1], 0),
            "initial": parameters["initial"].index.reshape(groups, 1),
            "recruitment": np.zeros((groups, k - 1), int),
        }
        self.rows["recruitment"][:, is_open] = parameters["recruitment"].index.reshape(groups, -1)
        self.matrix = np.zeros((groups, 3, k, parameters.size))
        self.offset = np.zeros((groups, 3, k))
        for name, (kind, occasions) in {
            "phi": (0, slice(1, k)),
            "p": (1, slice(k)),
            "initial": (2, slice(1)),
            "recruitment": (2, slice(1, k)),
        }.items():
            self.matrix[:, kind, occasions] = parameters.widen(name)[self.rows[name]]
            self.offset[:, kind, occasions] = parameters[name].offset[self.rows[name]]
        self.offset[:, 2] += np.log(np.maximum(self.gaps, 1e-100))
        self._check_possible()

    @property
    def has_closed_form(self) -> bool:
        """Whether the catches are independent Poisson counts, here and in every simulation."""
        spare = self.observed.caught > self.marked
        goes_back = self.fate == "returned" and (spare | (self.observed.caught == 0))[:, :-1].any()
        return not (self.per_capita.any() or goes_back)

    def rates(self, theta: np.ndarray) -> UnmarkedRates:
        """The rates ``[..., group, occasion]``."""
        phi, p, initial, recruitment = (
            self.design.parameters.values(name, theta)[..., rows]
            for name, rows in self.rows.items()
        )
        recruits = np.concatenate([initial, recruitment], axis=-1) * self.gaps
        return UnmarkedRates(
            np.concatenate([np.zeros_like(initial), phi], axis=-1) ** self.gaps,
            p * self.observed.sampled,
            recruits * ~self.per_capita,
            recruits * self.per_capita,
        )

    def start(self, marked: np.ndarray, counts: Unmarked) -> np.ndarray:
        """A start for all parameters, from one for ``phi`` and ``p``: the catches over ``p``."""
        parameters = self.design.parameters
        theta = np.append(marked[: self.design.size], np.zeros(parameters.size - self.design.size))
        caught, returned, sampled = counts
        rates = self.rates(theta)
        each = np.arange(caught.shape[1])
        present = (caught + 0.5) / np.clip(rates.capture, 1e-4, 1)
        for row, seen in zip(present, sampled, strict=True):
            row[:] = np.interp(each, each[seen], row[seen]) if seen.any() else 1.0
        stayed = rates.survival[:, 1:] * np.maximum(present - caught + returned, 0)[:, :-1]
        recruits = np.maximum(present[:, 1:] - stayed, 0.05 * present[:, 1:]) * (self.gaps[1:] > 0)
        exposure = self.gaps[1:] * np.where(self.per_capita[1:], present[:, :-1], 1.0)
        values = dict.fromkeys(("phi", "p"), 0.5) | {
            name: np.bincount(self.rows[name].ravel(), total.ravel())
            / np.bincount(self.rows[name].ravel(), per.ravel())
            for name, total, per in (
                ("initial", present[:, :1], np.ones(len(present))),
                ("recruitment", recruits, exposure),
            )
        }
        theta[self.design.size :] = parameters.start(values)[self.design.size :]
        return theta

    def forecast(self, theta: np.ndarray, counts: Unmarked) -> np.ndarray:
        """The mean and the variance of each unmarked catch, predicted from the earlier ones.

        The prediction is the best linear one (a Kalman filter), so its errors are uncorrelated.
        """
        rates = self.rates(theta)
        found = np.zeros((2, *np.broadcast_shapes(rates.capture.shape, counts.caught.shape)))
        missed = spread = u = back = np.zeros(found.shape[1:-1])
        for t in range(found.shape[-1]):
            phi, p, inflow, fertility = (rate[..., t] for rate in rates)
            mean = phi * (missed + back) + fertility * (missed + u) + inflow
            excess = (phi + fertility) ** 2 * spread - phi**2 * (missed + back)  # over a Poisson's
            found[..., t] = p * mean, p * (mean + p * excess)
            u, back = counts.caught[..., t], counts.returned[..., t]
            gain = (1 - p) * excess / np.maximum(mean + p * excess, 1e-300)
            missed = np.maximum((1 - p) * mean + gain * (u - p * mean), 0)
            spread = (1 - p) * mean * (1 + gain)
        return found

    def structure(self, theta: np.ndarray) -> np.ndarray:
        """``Likelihood.structure`` for the unmarked counts, from forecasts of arbitrary ones."""
        _, returned, sampled = self.observed
        counts = Unmarked(3.0 * sampled, 0.1 * (returned > 0), sampled)
        step = 1e-4 * np.eye(len(theta))
        high, low = (np.log(self.forecast(theta + x, counts) + 1e-300) for x in (step, -step))
        jacobian = np.moveaxis(high - low, 1, 0).reshape(len(theta), -1) / 2e-4
        return jacobian @ jacobian.T

    def simulate(self, theta: np.ndarray, rng: np.random.Generator) -> MarkCounts:
        """A new study, in which each mark goes on the same share of each unmarked catch."""
        design, counts = self.design, self.design.counts
        share = self.marked / np.maximum(self.observed.caught, 1)
        _, _, caught, marked = draw_unmarked(rng, self.rates(theta), share, self.fate)
        if not design.specification.reared:
            scale = marked / np.maximum(self.marked, 1)
            ends = np.round(np.cumsum(counts.released, axis=1) * scale[:, None])
            counts = counts._replace(released=np.diff(ends, axis=1, prepend=0))
        study = rows_of(draw_studies([rng], design, counts, theta, design.rates(theta))[1], 0)
        caught += np.nansum(study.recaptures, axis=1)
        return study._replace(caught=np.where(self.observed.sampled, caught, np.nan))

    def _check_possible(self) -> None:
        """Only rates fixed at 0 or 1 can rule the catches out, and those are known already."""
        rates = self.rates(np.zeros(self.design.parameters.size))
        caught, returned, _ = self.observed
        least = most = np.zeros(len(caught))
        for t, u in enumerate(caught.T):
            phi, p, inflow, fertility = (rate[:, t] for rate in rates)
            left = (caught - returned)[:, t - 1] * (t > 0)
            grows = (inflow > 0) | ((fertility > 0) & (most > 0))
            least = np.maximum(np.where(phi == 1, least - left, 0), u)
            most = np.where(grows, np.inf, np.where(phi > 0, most - left, 0))
            most = np.where(p == 1, np.minimum(most, u), most)
            if ((least > most) | ((p == 0) & (u > 0))).any():
                raise InputError(
                    f"The fixed parameters make the unmarked catch of occasion {t + 1} impossible."
                )


def draw_unmarked(
    rng: np.random.Generator, rates: UnmarkedRates, share: np.ndarray, fate: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The numbers present, recruited, caught and marked; ``share`` of each catch is marked."""
    present, recruits, caught, marked = np.zeros((4, *rates.capture.shape))
    size = left = np.zeros(rates.capture.shape[:-1], np.int64)
    for t in range(present.shape[-1]):
        phi, p, inflow, fertility = (rate[..., t] for rate in rates)
        expected = inflow + fertility * size
        if (expected > _TOO_MANY).any():
            raise InputError("These rates make the population too large to simulate.")
        recruits[..., t] = born = rng.poisson(expected)
        present[..., t] = size = rng.binomial(size - left, phi) + born
        caught[..., t] = left = rng.binomial(size, p)
        marked[..., t] = np.round(left * share[..., t])
        left = marked[..., t].astype(np.int64) if fate == "returned" else left
    return present, recruits, caught, marked
