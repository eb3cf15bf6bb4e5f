"""Closed-population models for the captures of one period, with no table of 2^k histories.

A history w has odds ``exp(sum_j b_j w_j + h(sum_j w_j))`` against the empty one (Yauck 2019,
1.1.5). M0 has equal logits ``b`` and no count effects ``h``; Mt frees ``b``; Mh and Mth add ``h``.
Arrays over counts run from 1 capture to as many as there are occasions. ``active`` marks the
occasions that are in the model, so that periods of unequal length share one shape.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The logarithm of zero, kept finite so that derivatives and products with a zero count are zero.
IMPOSSIBLE = -1e30

DEFAULT_SHAPES = {"poisson": 2.0, "gamma": 3.5}


def heterogeneity_terms(kind: str, occasions: int, shape: float | None = None) -> list[list[float]]:
    """The design of the count effects ``h``: a row for each count k from 1 to ``occasions``.

    One column psi(k) for ``darroch`` (k^2 / 2), ``poisson`` (a^k - 1) and ``gamma``
    (log a - log(a + k)), with a = ``shape``. For ``chao``, an indicator of each count above 2.
    Source: Yauck (2019), (1.29) and (1.31); Rivest and Baillargeon (2007) as cited there.
    """
    counts = range(1, occasions + 1)
    if kind == "chao":
        return [[float(k == column) for column in counts[2:]] for k in counts]
    if kind == "darroch":
        return [[k * k / 2] for k in counts]
    a = DEFAULT_SHAPES[kind] if shape is None else shape
    return [[a**k - 1 if kind == "poisson" else -math.log1p(k / a)] for k in counts]


def frequency_correction(
    kind: str | None, occasions: int, timed: bool, shape: float | None = None
) -> tuple[float, float, float]:
    """What to add to the numbers caught once, twice and three times to reduce the bias of N.

    With c = (psi(2) - 2 psi(1)) / (psi(3) - 2 psi(2) + psi(1)) it is (-(1 + c) / 2, 1 + c,
    (1 - c) / 2), and (-1/2, 1, 0) for ``chao`` or no heterogeneity. Time effects add
    (occasions - 1) / 2 to the first, and each addition is spread evenly over its histories.
    N is then the number really caught plus the fitted number missed.
    Source: the corrections of Rivest and Levesque (2001), as Rcapture's closedp.bc applies them.
    """
    once, twice, thrice = -0.5, 1.0, 0.0
    if kind not in (None, "chao"):
        (psi1,), (psi2,), (psi3,) = heterogeneity_terms(str(kind), 3, shape)
        c = (psi2 - 2 * psi1) / (psi3 - 2 * psi2 + psi1)
        once, twice, thrice = -(1 + c) / 2, 1 + c, (1 - c) / 2
    return once + timed * (occasions - 1) / 2, twice, thrice


def log_binomials(active: Bool[Array, " occasions"]) -> Float[Array, " occasions"]:
    """log C(l, k) for k = 1, 2, ..., where l occasions are active; IMPOSSIBLE for k > l."""
    k = jnp.arange(1.0, active.shape[0] + 1)
    left = jnp.sum(active) - k + 1
    return jnp.where(left > 0, jnp.cumsum(jnp.log(jnp.maximum(left, 1) / k)), IMPOSSIBLE)


def log_symmetric(
    logits: Float[Array, " occasions"], active: Bool[Array, " occasions"]
) -> Float[Array, " occasions"]:
    """log e_k for k = 1, 2, ...: the summed odds ``exp(b . w)`` of all histories with k captures.

    The e_k are the elementary symmetric polynomials of x = exp(b). The recursion is on their
    means E_k = e_k / C(j, k) over the first j occasions, E_k <- (1 - k/j) E_k + (k/j) x_j E_{k-1},
    with x scaled to a geometric mean of 1, where nothing cancels and no E_k ends below 1.
    """
    k = jnp.arange(1.0, logits.shape[0] + 1)
    logits = jnp.where(active, logits, 0.0)
    centre = jax.lax.stop_gradient(jnp.sum(logits) / jnp.maximum(jnp.sum(active), 1))

    def include(means: Array, occasion: tuple[Array, Array]) -> tuple[Array, None]:
        odds, j = occasion
        share = jnp.where(k < j, k / jnp.maximum(j, 1), k == j)
        below = jnp.concatenate([jnp.ones(1, means.dtype), means[:-1]])
        return (1 - share) * means + share * odds * below, None

    places = jnp.where(active, jnp.cumsum(active), 0).astype(k.dtype)
    odds = jnp.exp(jnp.where(active, logits - centre, 0.0))
    means, _ = jax.lax.scan(include, jnp.ones_like(k), (odds, places))
    return jnp.log(means) + k * centre + log_binomials(active)


def log_odds_caught(
    logits: Float[Array, " occasions"],
    effects: Float[Array, " occasions"],
    active: Bool[Array, " occasions"],
) -> Float[Array, ""]:
    """logit p* = log sum_k e_k exp(h_k), so that N = n (1 + exp(-logit p*)).

    Source: Yauck (2019), (1.30). An effect of IMPOSSIBLE rules its count out.
    """
    return jax.nn.logsumexp(log_symmetric(logits, active) + effects)


def conditional_loglik(
    logits: Float[Array, " occasions"],
    effects: Float[Array, " occasions"],
    catches: Float[Array, " occasions"],
    frequencies: Float[Array, " occasions"],
    active: Bool[Array, " occasions"],
) -> Float[Array, ""]:
    """The log-likelihood of the histories, given that each was caught: b.n + h.f - n logit p*.

    ``catches`` counts the animals of each occasion and ``frequencies`` those caught k times.
    The Poisson log-likelihood, at its best intercept, is this plus n log n - n - sum log y!.
    Source: Yauck (2019), 1.1.3 and (3.7).
    """
    caught = jnp.sum(frequencies)
    weight = jnp.sum(catches * logits) + jnp.sum(frequencies * effects)
    return weight - caught * log_odds_caught(logits, effects, active)


def behaviour_terms(
    capture: Float[Array, " occasions"],
    recapture: Float[Array, " occasions"],
    first: Float[Array, " occasions"],
    catches: Float[Array, " occasions"],
    active: Bool[Array, " occasions"],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The summed log odds of the histories against the empty one, and logit p*, under Mb or Mtb.

    An animal is caught with logit ``capture`` until its first capture and ``recapture`` after it;
    p* = 1 - prod(1 - p_j). ``first`` counts first captures. The conditional log-likelihood is the
    first value minus n times the second. Source: Yauck (2019), (1.26) and 4.3.1.
    """
    before = jnp.cumsum(first) - first
    cost = jnp.where(active, jax.nn.softplus(capture), 0.0)
    again = (catches - first) * recapture - before * jax.nn.softplus(recapture)
    weight = jnp.sum(jnp.where(active, first * capture + before * cost + again, 0.0))
    total = jnp.where(jnp.any(active), jnp.sum(cost), 1.0)
    return weight, jnp.where(jnp.any(active), total + jnp.log(-jnp.expm1(-total)), IMPOSSIBLE)


def censored_weight(
    logits: Float[Array, " occasions"],
    effects: Float[Array, " occasions"],
    censored: Float[Array, "occasions occasions"],
    active: Bool[Array, " occasions"],
) -> Float[Array, ""]:
    """What losses on capture add to the summed log odds of the histories.

    ``censored[j, k - 1]`` animals were lost on occasion j at their k-th capture. Each stands for
    all the ways that its history could have gone on, which have the log odds G_j(k) - h_k against
    no further capture. G is h after the last occasion, and
    G_{j-1}(k) = log(exp G_j(k) + exp(b_j + G_j(k + 1))).
    """

    def step_back(futures: Array, occasion: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        logit, animals, is_active = occasion
        added = jnp.sum(animals * jnp.where(animals > 0, futures - effects, 0.0))
        caught = logit + jnp.concatenate([futures[1:], jnp.full_like(futures[:1], IMPOSSIBLE)])
        top = jax.lax.stop_gradient(jnp.maximum(futures, caught))
        either = top + jnp.log(jnp.exp(futures - top) + jnp.exp(caught - top))
        return jnp.where(is_active, either, futures), added

    return jnp.sum(jax.lax.scan(step_back, effects, (logits, censored, active), reverse=True)[1])
