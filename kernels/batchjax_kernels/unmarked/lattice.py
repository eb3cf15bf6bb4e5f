"""The likelihood of the unmarked counts, at a cost that does not grow with the population.

The forward recursion alternates between two views of the population. A catch multiplies the
probability of each state, so it is applied on a lattice of states. Survival and recruitment are a
convolution, so they are applied to the generating function, where they have a closed form:

    E[s^U_t | Z_{t-1}] = (1 - phi + phi s)^(Z_{t-1} + y_{t-1})
                         exp((inflow + fertility (Z_{t-1} + u_{t-1})) (s - 1)).

A discrete Fourier sum over ``s = exp(tilt + i angle)`` leads back to the states (Abate and Whitt
1992, Operations Research Letters 12). The tilts of ``unmarked_saddle`` put the states that matter
at the peak of each distribution, so nothing cancels, however unlikely the data are.

A wide distribution needs only every ``h``-th state and only the lowest frequencies. As no table of
transitions is made, survival near 1 with recruitment near 0 is no harder than any other case.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from batchjax_kernels.links import log_add
from batchjax_kernels.unmarked.process import UnmarkedLogRates, earlier, later
from batchjax_kernels.unmarked.saddle import Saddle

_BLOCK = 8  # the number of states is a multiple of this


class _Lattice(NamedTuple):
    first: Float[Array, " occasions"]  # the least number missed
    stride: Float[Array, " occasions"]
    period: Float[Array, " occasions"]  # states this far apart are confused by the Fourier sum
    angles: Float[Array, "occasions frequencies"]


def lattice_loglik(
    rates: UnmarkedLogRates,
    caught: Float[Array, " occasions"],
    returned: Float[Array, " occasions"],
    centre: Saddle,
    states: int,
    probes: Float[Array, "2 occasions"] | None = None,
) -> Float[Array, ""]:
    """The log-likelihood on ``states`` states, a multiple of 8. It is NaN if the sum breaks down.

    More states make the lattice both wider and finer. The error is about the change on doubling
    them, plus ``revival_bound``. ``probes`` are those of ``poisson_loglik``.
    """
    missed, recruited = jnp.zeros((2, len(caught))) if probes is None else probes
    grid, tilt = _lattice(centre, caught, states), centre.tilt
    fate = log_add(rates.die, rates.survive + tilt)
    fertility = jnp.exp(rates.fertility + tilt + recruited)
    inflow = jnp.exp(rates.inflow + tilt + recruited)
    brood = fertility - jnp.exp(rates.fertility)

    # What the tilts take from the transitions is put back here, with the catch's probability.
    slope = rates.miss + missed + later(fate + brood) - tilt
    number = grid.first[:, None] + grid.stride[:, None] * jnp.arange(states)
    middle = jnp.round(centre.missed)
    weight = gammaln(number + caught[:, None] + 1) - gammaln(number + 1)
    weight += (number - middle[:, None]) * slope[:, None]
    peak = jax.lax.stop_gradient(weight.max(axis=1))
    weight = jnp.exp(weight - peak[:, None]) * (2 * grid.stride / grid.period)[:, None]
    # One period beyond the least population, the Fourier sum shows its image and not the tail.
    least = jnp.maximum(middle + caught - jnp.round(0.45 * grid.period), 0.0)
    weight = jnp.where(number < (least + grid.period - caught)[:, None], weight, 0.0)
    outside = peak + middle * slope + caught * (rates.catch - tilt) - gammaln(caught + 1)
    outside += earlier(returned) * fate + earlier(caught) * brood + inflow - jnp.exp(rates.inflow)

    # Logarithms of characteristic functions: of one animal's survival, and of a Poisson count.
    lives = _log_bernoulli(rates.survive + tilt - fate, rates.die - fate, grid.angles)
    arrives = jax.lax.complex(-2 * jnp.sin(grid.angles / 2) ** 2, jnp.sin(grid.angles))
    base = lives * earlier(grid.first + returned)[:, None]
    base += arrives * (inflow + fertility * earlier(grid.first + caught))[:, None]
    base -= 1j * grid.angles * (grid.first + caught)[:, None]
    each = (lives + fertility[:, None] * arrives) * earlier(grid.stride)[:, None]

    # State j = _BLOCK * a + b has the power coarse[a] * fine[b], so each sum is two short ones.
    ratios = jnp.stack([each, -1j * grid.angles * grid.stride[:, None]])
    fine, coarse = _powers(ratios, _BLOCK), _powers(_BLOCK * ratios, states // _BLOCK)

    def step(filtered: Array, now: tuple) -> tuple[Array, Array]:
        base, coarse, fine, coarse_back, fine_back, weight = now
        spectrum = base * jnp.sum(coarse * (filtered.reshape(-1, _BLOCK) @ fine), axis=0)
        joint = ((coarse_back * spectrum) @ fine_back.T).real.ravel() * weight
        total = joint.sum()
        return joint / total, total

    nobody = jnp.zeros(states, weight.dtype).at[0].set(1.0)
    back = jax.lax.stop_gradient((coarse[1], fine[1]))
    _, totals = jax.lax.scan(step, nobody, (jnp.exp(base), coarse[0], fine[0], *back, weight))
    return jnp.sum(outside + jnp.log(totals))


def revival_bound(
    rates: UnmarkedLogRates, caught: Float[Array, " occasions"], centre: Saddle, states: int
) -> Float[Array, ""]:
    """The share of the likelihood that this lattice and a coarser one could both miss.

    Few parents with large broods give a comb of a distribution, whose spectrum dies away and then
    revives, near the angle ``2 pi / (1 + fertility)``.
    """
    grid = _lattice(centre, caught, states)
    fertility = jnp.exp(rates.fertility + centre.tilt)
    angle = jnp.maximum(grid.angles[:, -1], 1.5 * jnp.pi / (1 + fertility))
    fading = fertility * (1 - jnp.cos(angle))
    # The mean of exp(-fading * parents), with the number missed taken as negative binomial.
    missed, dispersion = earlier(centre.missed), earlier(centre.filtered_sd**2 / centre.missed)
    excess = jnp.maximum(dispersion - 1, 1e-3)
    revival = jnp.exp(
        -fading * earlier(caught) - missed / excess * jnp.log1p(-excess * jnp.expm1(-fading))
    )
    return jnp.sum(jnp.where((grid.period > states) & (fertility > 3), revival, 0.0))


def _lattice(centre: Saddle, caught: Array, states: int) -> _Lattice:
    """Share the states so that truncation and aliasing both fall off like ``exp(-reach^2 / 2)``."""
    reach = math.sqrt(math.pi * states / 2)
    stride = jnp.maximum(jnp.round(centre.filtered_sd * math.pi / reach), 1.0)
    # A distribution that reaches 0 is cut off there, and so is not smooth.
    stride = jnp.where(centre.missed < 3 * centre.filtered_sd, 1.0, stride)
    # Counts lean to the right.
    first = jnp.maximum(jnp.round(centre.missed - 0.45 * states * stride), 0.0)
    # A narrow distribution has every frequency, so the full transform is kept as long as it fits.
    above = reach * centre.predicted_sd
    period = jnp.round(above + jnp.minimum(above, centre.missed + caught))
    period = jnp.maximum(jnp.where(period < 1.25 * states, states, period), states * stride)
    # Half-integer frequencies pair off as conjugates, and avoid the zero of 1 + exp(i angle).
    angles = 2 * math.pi * (jnp.arange(states // 2) + 0.5) / period[:, None]
    return _Lattice(first, stride, period, angles)


def _log_bernoulli(log_p: Array, log_q: Array, angles: Array) -> Array:
    """``log(q + p exp(i angle))``, from the lesser of ``p`` and ``q`` to keep its digits."""
    rare = (log_p < log_q)[:, None]
    least = jnp.exp(jnp.where(rare, log_p[:, None], log_q[:, None]))
    bend = 2 * jnp.sin(angles / 2) ** 2
    phase = jnp.arctan2(least * jnp.sin(angles), 1 - least * bend)
    size = jnp.log1p(-2 * least * (1 - least) * bend) / 2
    return jax.lax.complex(size, jnp.where(rare, phase, angles - phase))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _powers(log_ratio: Array, count: int) -> Array:
    """``exp(j log_ratio)`` for ``j < count``, by squaring: complex exponentials are dear."""
    ratio, exponents = jnp.exp(log_ratio)[..., None, :], jnp.arange(count)[:, None]
    table = jnp.ones_like(ratio)
    for bit in range((count - 1).bit_length()):
        table, ratio = jnp.where(exponents >> bit & 1, table * ratio, table), ratio * ratio
    return table


@_powers.defjvp
def _powers_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    table = _powers(primals[0], count)
    return table, table * jnp.arange(count)[:, None] * tangents[0][..., None, :]
