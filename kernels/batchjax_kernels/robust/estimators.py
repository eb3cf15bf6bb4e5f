"""From the periods' roots to abundance, survival and births, and their variances (Yauck 2019).

Arrays run over primary periods. Survival and births belong to the period that starts their
interval, so their last entry means nothing. Nothing here is clipped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.robust.roots import fitted_catch

Periods = Float[Array, " periods"]


class Population(NamedTuple):
    """The fitted process: p* and its complement, M, U, u, the chance chi of a last sight, phi,
    and the number lost on capture."""

    p: Periods
    q: Periods
    marked: Periods
    unmarked: Periods
    u: Periods
    chi: Periods
    phi: Periods
    lost: Periods


def _next(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def population(theta: Periods, u: Periods, v: Periods, w: Periods, lost: Periods) -> Population:
    """M = (n* - u) / p* from (2.7), U = u / p*, and phi_i = M_{i+1} / (M_i + u_i - lost_i):
    (2.10)."""
    catch = fitted_catch(theta, u, v, w, lost)
    p = jax.nn.sigmoid(theta)
    marked = catch.m / p
    phi = _next(marked) / (marked + u - lost)
    chi = (v - lost) / catch.released
    return Population(p, jax.nn.sigmoid(-theta), marked, u / p, u, chi, phi, lost)


def quantities(size: Periods, phi: Periods, p: Periods, lost: Periods) -> Float[Array, "periods 4"]:
    """N, phi, p* and the births N_{i+1} - phi_i (N_i - lost_i), in that order."""
    return jnp.stack([size, phi, p, _next(size) - phi * (size - lost)], axis=1)


def banded_covariance(
    fitted: Population, errors: Float[Array, "periods 2 2"], residual: Periods
) -> tuple[Float[Array, "periods 4 4"], Float[Array, "periods 4 4"]]:
    """The covariance of `quantities` within each period, and with those of the next period.

    N is taken as a predictor of the number alive (Proposition 3), and the others as estimates of
    parameters. Each period has six sources of error, uncorrelated with other periods' (A.1.2):
    those in logit p* and M, with covariance ``errors``; the catch of unmarked animals; the
    survival of marked ones; births with the survival of unmarked ones; and any further error in
    N, of variance ``residual``. So estimates two periods apart are uncorrelated.
    """
    p, q, marked, unmarked, u, _, phi, lost = fitted
    missed, released = unmarked * q, marked + u - lost
    births = _next(unmarked) - phi * missed
    deaths = phi * (1 - phi)
    noise = jnp.stack([missed / p, released * deaths, births + missed * deaths, residual], axis=1)
    sources = jnp.pad(errors, ((0, 0), (0, 4), (0, 4)))
    sources += jax.vmap(jnp.diag)(jnp.pad(noise, ((0, 0), (2, 0))))

    zero, one = jnp.zeros_like(p), jnp.ones_like(p)
    size = jnp.stack([-missed, one, one, zero, zero, one], axis=1)
    marks = jnp.array([0.0, 1, 0, 0, 0, 0], p.dtype) / released[:, None]
    survival = jnp.stack([zero, -phi, zero, one, zero, zero], axis=1) / released[:, None]
    capture = jnp.stack([p * q, zero, zero, zero, zero, zero], axis=1)
    arrivals = jnp.stack([phi * missed, zero, -phi, zero, one, -phi], axis=1)
    own = jnp.stack([size, survival, capture, arrivals - missed[:, None] * survival], axis=1)
    arrived = _next(size * jnp.array([1.0, 0, 1, 1, 1, 1], p.dtype)) - missed[:, None] * marks
    onward = jnp.stack([0 * size, marks, 0 * size, arrived], axis=1)

    later = onward @ _next(sources)
    return own @ sources @ own.mT + later @ onward.mT, later @ _next(own).mT


def _terms(fitted: Population) -> tuple[Periods, Periods, Periods, Periods]:
    """N, etabar, etabar * chibar and D of 2.4.2."""
    size = fitted.marked + fitted.unmarked
    share = fitted.marked / size
    linked = share * (1 - fitted.chi)
    return size, share, linked, 1 - fitted.q * fitted.chi * (1 - _share_released(fitted)) - linked


def _share_released(fitted: Population) -> Periods:
    """etabar over the share of the catch that is released, which is how losses enter the forms."""
    released = fitted.p * (fitted.marked + fitted.unmarked) - fitted.lost
    return fitted.p * fitted.marked / jnp.where(released > 0, released, 1.0)


def closed_form_variances(fitted: Population, twice: Periods) -> Float[Array, "periods 3"]:
    """The variances of N, phi and p* in Propositions 1 and 2, where ``twice`` is P2.

    var N = N D (1 - p*) / (p* chibar etabar + D P2) is (2.11). var phi is (2.12), written through
    the var M of (A.15) so that it holds in the first and last periods too. var p* follows (3.17).
    With P2 = (1 - p*) A* they hold for every closed model.
    """
    p, q, marked, _, u, chi, phi, lost = fitted
    size, share, linked, d = _terms(fitted)
    below = p * linked + d * twice
    marks = size * q * share * chi * (p + q * _share_released(fitted)) / (p * below)
    marks *= p * share + twice * (1 - share)
    released = marked + u - lost
    survival = (_next(marks) + phi**2 * marks) / released**2 + phi * (1 - phi) / released
    capture = p * q * (d + linked) * (p - twice) / (size * below)
    return jnp.stack([size * d * q / below, survival, capture], axis=1)


def kendall_loss(fitted: Population, twice: Periods) -> tuple[Periods, Periods]:
    """The variance of Kendall's n / p* less that of the best estimator of N, and their ratio.

    These are the second term of (3.19), N (1 - p*) P2 chibar etabar / (p* (p* chibar etabar +
    D P2)), and the efficiency 1 + P2 chibar etabar / (p* D) of (3.20).
    """
    size, _, linked, d = _terms(fitted)
    gain = twice * linked / fitted.p
    return size * fitted.q * gain / (fitted.p * linked + d * twice), 1 + gain / d


def combine(
    estimates: Float[Array, "2 ..."], variances: Float[Array, "2 ..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Weight two independent estimates by their precisions: (3.16), with the variance of 3.6.1."""
    variance = 1 / jnp.sum(1 / variances, axis=0)
    return variance * jnp.sum(estimates / variances, axis=0), variance
