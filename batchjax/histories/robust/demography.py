"""Abundance, survival and births at the maximum of a likelihood, with their variances."""

from typing import NamedTuple

import numpy as np

from batchjax.histories.robust.design import RobustDesign
from batchjax.histories.robust.estimates import BIRTHS, P_STAR, PHI, N, PeriodEstimates, flagged
from batchjax.histories.robust.likelihood import Linearised, Predictions
from batchjax.histories.statistics import Statistics
from batchjax.inference.covariance import Covariance
from batchjax.inference.fitted import Maxima

_NEAR = 1e-6


class Demography(NamedTuple):
    """The estimates, and the covariance of the errors in each group's N, [row, period, period]."""

    estimates: PeriodEstimates
    size_covariance: np.ndarray
    jacobian: np.ndarray  # [row, period, quantity, parameter]
    predictions: Predictions

    def kendall(self, statistics: Statistics) -> np.ndarray:
        """Kendall's n / p*, which is (4.2)."""
        value = self.estimates.value
        return statistics.n / np.where(value[..., N] > 0, value[..., P_STAR], np.nan)


def derive(
    design: RobustDesign,
    statistics: Statistics,
    linear: Linearised,
    maxima: Maxima,
    variance: str,
    unknown: np.ndarray | bool,
) -> Demography:
    """``variance`` says how N is treated as a predictor: ``autodiff``, ``cla`` or ``alt``."""
    value, (_, jacobian, seen, at), inflation = linear.value.copy(), linear, maxima.inflation
    spread = Covariance(*(np.repeat(x, len(design.groups), axis=0) for x in maxima.covariance))
    flat = jacobian.reshape(len(value), value[0].size, design.parameters.size)
    variances = spread.variance(flat).reshape(value.shape)
    size, phi, p = (value[..., k] for k in (N, PHI, P_STAR))

    pulled = jacobian[:, :, N] @ spread.matrix
    sizes = pulled @ jacobian[:, :, N].swapaxes(1, 2)
    if at.entries is not None:
        sizes -= inflation * _carried(size + _carried_losses(statistics.lost, phi), phi)
    else:
        odds, u = np.exp(-at.theta), statistics.u
        unmarked = u * (1 + odds)
        sizes += inflation * (unmarked * odds)[..., None] * np.eye(u.shape[1])
        deaths = inflation * _carried(
            _death_variance(size - unmarked + u - statistics.lost, phi), phi
        )
        sizes += -deaths if variance == "cla" else deaths
        if variance == "autodiff":
            # The estimates follow the deaths that the recaptures reveal, which (4.10) omits.
            shared = pulled @ seen.swapaxes(1, 2)
            sizes -= shared + shared.swapaxes(1, 2)
        onward = np.roll(unmarked * (1 + odds), -1, axis=1)
        variances[..., BIRTHS] += inflation * (onward + (phi * odds) ** 2 * u)
    variances[..., N] = np.einsum("rii->ri", sizes)

    scale = np.where(value > _NEAR, value, 1.0)
    scale[..., BIRTHS] = scale[..., N]
    known = spread.estimable(flat / scale.reshape(len(value), -1, 1)).reshape(value.shape)
    counted = (p > _NEAR) & ((p < 1 - _NEAR) | ~design.arrays.heterogeneous)
    absent = (p <= _NEAR) & (statistics.n == 0) & statistics.sampled.any(-1)
    counted &= known[..., P_STAR]
    known[..., P_STAR] &= counted | absent & (statistics.w > 0)
    known[..., N] &= counted
    known[..., BIRTHS] &= counted & np.roll(counted, -1, axis=1)
    value[..., BIRTHS] *= np.abs(value[..., BIRTHS]) > 1e-3 * _NEAR * size
    return Demography(flagged(value, variances, known & ~np.asarray(unknown)), sizes, jacobian, at)


def _death_variance(released: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The variance of the number of marked animals alive, given the numbers marked."""
    variance = np.zeros_like(phi)
    for i in range(1, phi.shape[1]):
        survival = phi[:, i - 1]
        variance[:, i] = survival * (
            survival * variance[:, i - 1] + released[:, i - 1] * (1 - survival)
        )
    return variance


def _carried_losses(lost: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """What known losses leave of the Poisson variance of N, beyond N itself."""
    variance = np.zeros_like(phi)
    for i in range(1, phi.shape[1]):
        variance[:, i] = phi[:, i - 1] ** 2 * (variance[:, i - 1] + lost[:, i - 1])
    return variance


def _carried(variance: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The covariance of counts that pass from each period to the next by survival alone."""
    logs = np.log(np.maximum(phi, 1e-300))
    lost = np.cumsum(logs, axis=1) - logs
    earlier = np.minimum.outer(*[np.arange(phi.shape[1])] * 2)
    return variance[:, earlier] * np.exp(-np.abs(lost[:, :, None] - lost[:, None]))
