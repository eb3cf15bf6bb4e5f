"""The likelihood of the variances of random effects and smooths, by Laplace's approximation.

With the log-likelihood expanded to second order, every coefficient integrates out in closed form,
the fixed ones too, as in REML. The change of the Hessian with the variances is left out, so no
third derivative is needed, and the maximum is the fixed point of the Fellner-Schall update (Wood
and Fasiolo 2017).

In units of each term's standard deviation, let ``z`` be the coefficients' mode and ``C`` their
covariance, and let ``Q = I - C``. For the log variances, the slope is ``(|z_j|^2 - tr Q_jj) / 2``,
the expected information is ``|Q_jl|^2 / 2``, and the curvature is that plus the slope (if ``j =
l``) less ``z_j' Q_jl z_l``. Local effects enter through their blocks, so ``C`` is never formed for
them.
"""

from typing import NamedTuple

import numpy as np

from batchjax.inference.likelihood import Expansion
from batchjax.inference.linalg import eigh, one_thread
from batchjax.inference.optimiser import Derivatives
from batchjax.inference.parameters import LARGEST_SD

_NEGLIGIBLE = 1e-6  # a variance, as a share of the sampling variance of the best-known level


class Solved(NamedTuple):
    """The approximation at some variances. Derivatives are in their logarithms."""

    value: float
    slope: np.ndarray  # [term]
    curvature: np.ndarray  # [term, term]
    information: np.ndarray  # [term, term]
    freedom: np.ndarray  # [term]: the effective number of parameters
    moved_fit: np.ndarray  # [term, term]: the likelihood's information along the mode's moves
    local_logdet: float
    mode: np.ndarray  # of theta, with the fixed effects measured from the point of expansion
    covariance: np.ndarray


class Marginal:
    """``owner`` and ``local_owner`` give each coefficient's term; ``variances`` are the last used.
    A steep wall keeps the search below each term's ``largest_sd``.

    As an ``Objective``, its coordinates are the logs of each variance above its ``floor``, in units
    of its own size, so that a small variance is found as accurately as a large one.
    """

    def __init__(
        self,
        at: Expansion,
        owner: np.ndarray,
        local_owner: np.ndarray,
        variances: np.ndarray,
        largest_sd: np.ndarray | float = LARGEST_SD,
    ) -> None:
        self.largest_sd = largest_sd
        self.owner, self.local_owner, self.terms = owner, local_owner, np.arange(len(variances))
        self.cross, self.blocks = -at.cross, absolute(-at.local_hessian)
        _, carried = self._eliminate(np.sqrt(variances)[local_owner])
        self.information = absolute(-at.hessian - carried) + carried
        # Fixed effects are measured from the point of expansion, and random ones from zero.
        theta, local = at.theta * (owner >= 0), at.local
        self._point, self._slope = (theta, local), (at.gradient, at.local_gradient)
        self.score = at.gradient + self.information @ theta + np.tensordot(local, self.cross)
        self.local_score = at.local_gradient + self.cross @ theta + _times(self.blocks, local)
        own = np.append(np.diag(self.information), np.einsum("bii->bi", self.blocks))
        every = np.append(owner, local_owner)
        self.floor = _NEGLIGIBLE / np.array([own[every == j].max(initial=1) for j in self.terms])
        self.typical = np.array(
            [
                np.median(own[(every == j) & (own > 0)]) if own[every == j].any() else 0
                for j in self.terms
            ]
        )
        self.unit = np.maximum(variances, 1 / np.maximum(self.typical, 1))
        self.noise = 1e-10 + 1e-13 * abs(self.score @ theta + np.sum(self.local_score * local))
        self._ridge = np.where(owner >= 0, 1.0, 1e-8 + 1e-13 * own.max())

    def point(self, variances: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(variances - self.floor, 1e-3 * self.floor) / self.unit)

    def variances(self, point: np.ndarray) -> np.ndarray:
        return self.floor + self.unit * np.exp(point)

    def __call__(self, points: np.ndarray, rows: np.ndarray) -> Derivatives:
        count, size = points.shape
        value, gradient, hessian = (np.full((count, *[size] * n), np.nan) for n in range(3))
        for i, above in enumerate(self.unit * np.exp(points)):
            variances = self.floor + above
            if (found := self.solve(variances)) is None:
                continue
            wall, share = (variances / self.largest_sd**2) ** 4, above / variances
            slope, curvature = found.slope - 4 * wall, found.curvature - np.diag(16 * wall)
            value[i], gradient[i] = found.value - wall.sum(), slope * share
            hessian[i] = curvature * np.outer(share, share) + np.diag(gradient[i] * (1 - share))
        return value, gradient, hessian

    def solve(self, variances: np.ndarray) -> Solved | None:
        """None where the expansion has no maximum at these variances."""
        with one_thread(len(self.owner)):
            try:
                return self._solve(np.sqrt(variances))
            except np.linalg.LinAlgError:
                return None

    def _eliminate(self, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The local effects' covariance given theta, and the information that they take from it."""
        scaled = self.blocks * sd[:, :, None] * sd[:, None, :]
        inverse, cross = np.linalg.inv(scaled + np.eye(sd.shape[1])), self.cross * sd[..., None]
        return inverse, _inner(cross, inverse @ cross)

    def _gain(self, mode: np.ndarray, local_mode: np.ndarray) -> float:
        """The expansion's rise from its own point. Measured from zero instead, it would be a small
        difference of terms as large as the counts."""
        move, local = mode - self._point[0], local_mode - self._point[1]
        local_slope = self._slope[1] - self.cross @ move - _times(self.blocks, local) / 2
        return (self._slope[0] - self.information @ move / 2) @ move + np.sum(local_slope * local)

    def _solve(self, sd: np.ndarray) -> Solved:
        scale, local_sd = np.append(sd, 1.0)[self.owner], sd[self.local_owner]
        inverse, carried = self._eliminate(local_sd)
        follow = -inverse @ (self.cross * local_sd[..., None] * scale)  # how they move with theta
        precision = (self.information - carried) * np.outer(scale, scale) + np.diag(self._ridge)
        logdet = 2 * np.log(np.diag(np.linalg.cholesky(precision))).sum()
        local_logdet = -np.linalg.slogdet(inverse)[1].sum()
        spread = np.linalg.inv(precision)

        def solved(part: np.ndarray, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """``C`` times a vector."""
            first = spread @ (part + np.tensordot(local, follow))
            return first, _times(inverse, local) + follow @ first

        score = self.score * scale, self.local_score * local_sd
        z, local_z = solved(*score)
        masks = [(self.owner == j, self.local_owner == j) for j in self.terms]
        parts = [(z * own, local_z * local) for own, local in masks]
        moves = [solved(*part) for part in parts]
        flat, moved = (np.array([np.append(*x) for x in each]) for each in (parts, moves))
        random = np.append(self.owner, self.local_owner) >= 0

        rest = np.eye(inverse.shape[-1]) - inverse  # Q, but for what passes through theta
        rows = [follow * local[..., None] for _, local in masks]
        freedom, squares = np.zeros(len(sd)), np.zeros((len(sd), len(sd)))
        for j, (own, local) in enumerate(masks):
            freedom[j] = np.sum(1 - np.diag(spread)[own]) + np.einsum("bii,bi", rest, local)
            freedom[j] -= np.sum((rows[j] @ spread) * rows[j])
            for m, (other, other_local) in enumerate(masks[: j + 1]):
                # Each part is summed apart, since near a variance of zero the whole would cancel.
                among = (np.eye(len(own)) - spread)[np.ix_(own, other)]
                between = np.sum((rows[j] @ spread[:, other]) ** 2) + np.sum(
                    (rows[m] @ spread[:, own]) ** 2
                )
                within = rest * local[:, :, None] * other_local[:, None, :]
                total = np.sum(among**2) + between
                if within.any():
                    grams = [spread @ _inner(rows[i], rows[i]) for i in (j, m)]
                    total += np.sum(within**2) + np.sum(grams[0] * grams[1].T)
                    total -= 2 * np.sum(spread * _inner(rows[j], within @ rows[m]))
                squares[j, m] = squares[m, j] = total
        slope = ((flat**2).sum(axis=1) - freedom) / 2
        return Solved(
            self._gain(z * scale, local_z * local_sd)
            - (self._ridge @ z**2 + np.sum(local_z**2) + logdet + local_logdet) / 2,
            slope,
            np.diag(slope) + squares / 2 - flat @ (flat - moved).T,
            squares / 2,
            freedom,
            moved @ (flat - moved * random).T,
            local_logdet,
            z * scale,
            spread * np.outer(scale, scale),
        )


def absolute(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices with their negative eigenvalues turned positive. Along a ridge the
    observed information can have either sign, and a negative one would reward any large
    variance."""
    if not matrices.size:
        return matrices
    values, vectors = eigh((matrices + np.swapaxes(matrices, -1, -2)) / 2)
    return (vectors * np.abs(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def _times(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", blocks, vectors)


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum ``left[block].T @ right[block]``."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))
