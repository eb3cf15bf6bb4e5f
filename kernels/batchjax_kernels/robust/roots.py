"""The estimating equations of one primary period of a robust design (Yauck 2019, chapter 2).

With the demographic parameters profiled out, the Poisson log-likelihood is a sum over periods of

    x . beta + later * softplus(beta_0) - G(theta),    theta = logit p*(beta),

where G' is the fitted catch n* of `fitted_catch`. Its score equations are (2.6) and (2.9), and
but for Mb it is concave, so Newton steps that must climb find the root wherever there is one.
Losses on capture add `censored_weight` to this, and leave n* - lost to be released.
Every function takes one period: ``vmap`` it over periods and replicates.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from batchjax_kernels.loglinear import IMPOSSIBLE, censored_weight, log_binomials, log_symmetric

# How a search ends: at a root, at p* = 1, at p* = 0, on a flat likelihood, or out of steps.
ROOT, RISES, FALLS, FLAT, UNFINISHED = range(5)

STEPS = 200
_TOLERANCE = 1e-11  # Newton decrement for each animal
_RIDGE = 1e-14  # Relative to the information; just above its rounding error
_FLOAT32_TOLERANCE, _FLOAT32_SLACK = 1e-8, 1e-5
_FLOAT32_ERROR = 0.003  # in standard errors
_LONGEST_STEP = 4.0  # Root mean square change in the log odds of a history


class Within(NamedTuple):
    """A period's closed model.

    ``beta`` has an entry for each column of ``terms``, whose first column is the count k itself,
    and then a logit for each occasion if ``free`` is that long. Entries that are not ``free``
    stay at zero. ``possible`` is false for counts that the model rules out.
    """

    terms: Float[Array, "occasions columns"]
    possible: Bool[Array, " occasions"]
    active: Bool[Array, " occasions"]
    free: Bool[Array, " parameters"]
    behaviour: Bool[Array, ""]


class Tallies(NamedTuple):
    """A period's sufficient statistics: ``x`` pairs with ``beta``, and u, v, w are as in 2.3.1.

    Under Mb, ``x[0]`` is the number caught and ``later`` sums the occasions that were left after
    each first capture. Otherwise ``later`` is zero. ``lost`` of the ``v`` were not released, and
    ``censored`` is as in `censored_weight`, or None where there are no losses.
    """

    x: Float[Array, " parameters"]
    later: Float[Array, ""]
    u: Float[Array, ""]
    v: Float[Array, ""]
    w: Float[Array, ""]
    lost: Float[Array, ""]
    censored: Float[Array, "occasions occasions"] | None = None

    def catch(self, theta: Float[Array, ""]) -> "Catch":
        return fitted_catch(theta, self.u, self.v, self.w, self.lost)


class Catch(NamedTuple):
    """Fitted numbers: caught, caught with a mark, caught and seen later, missed but known alive,
    and released."""

    n: Float[Array, "..."]
    m: Float[Array, "..."]
    r: Float[Array, "..."]
    z: Float[Array, "..."]
    released: Float[Array, "..."]


@partial(jax.jit, inline=True)
def fitted_catch(
    theta: Float[Array, "..."],
    u: Float[Array, "..."],
    v: Float[Array, "..."],
    w: Float[Array, "..."],
    lost: Float[Array, "..."] | float = 0.0,
) -> Catch:
    """The n* that solves (2.9) at logit p* = ``theta``, with its denominator cleared.

    That is the quadratic (1 - p*) (n* - u) (n* - v) = p* (n* - lost) (u + w - n*), whose one root
    between max(u, v) and u + w is the catch itself in the first and last periods.
    """
    p, q = jax.nn.sigmoid(theta), jax.nn.sigmoid(-theta)
    low = jnp.where(u > v, u, v)
    gap, room = 2 * low - u - v, u + w - low
    # A trace of an animal is always released, so that 0 / 0 takes its limit where all are lost.
    free = low - lost * (1 - max(1e-9, 4 * float(jnp.finfo(p.dtype).eps)))
    b, c = q * gap + p * (free - room), p * free * room
    total = jnp.sqrt(b * b + 4 * c) + jnp.where(b > 0, b, -b)
    excess = jnp.where(b > 0, 2 * c / total, total / 2)
    n, m, r = low + excess, excess + (low - u), excess + (low - v)
    released = free + excess
    return Catch(n, m, r, q * m * r / (p * released), released)


def _catch_slope(catch: Catch) -> Array:
    """dn*/dtheta = 1 / (1/m + 1/r + 1/z - 1/released): what other periods tell about theta."""
    _, m, r, z, released = catch
    below = m * r + z * (m + r - m * r / released)
    return m * r * z / jnp.where(below > 0, below, 1.0)


def log_weights(beta: Float[Array, " parameters"], within: Within) -> Float[Array, " occasions"]:
    """The log odds of being caught k = 1, 2, ... times against not being caught: (2.22)."""
    columns = within.terms.shape[1]
    if beta.shape[0] > columns:
        ways = log_symmetric(beta[columns:], within.active)
    else:
        ways = log_binomials(within.active)
    effects = jnp.sum(within.terms * beta[:columns], axis=1)
    return jnp.where(within.possible, ways + effects, IMPOSSIBLE)


def log_odds(beta: Float[Array, " parameters"], within: Within) -> Float[Array, ""]:
    """theta = logit p*: (2.23)."""
    return jax.nn.logsumexp(log_weights(beta, within))


@partial(jax.jit, inline=True)
def _moments(beta: Array, within: Within) -> tuple[Array, Array, Array]:
    """theta, and the mean and covariance of a caught animal's share of ``x``: its derivatives."""
    if beta.shape[0] > within.terms.shape[1]:

        def slope(beta: Array) -> tuple[Array, tuple[Array, Array]]:
            theta, mean = jax.value_and_grad(log_odds)(beta, within)
            return mean, (theta, mean)

        spread, (theta, mean) = jax.jacfwd(slope, has_aux=True)(beta)
    else:
        logs = log_weights(beta, within)
        top = jax.lax.stop_gradient(jnp.max(logs))
        weights = jnp.exp(logs - top)
        theta, shares = top + jnp.log(jnp.sum(weights)), weights / jnp.sum(weights)
        mean = jnp.sum(shares[:, None] * within.terms, axis=0)
        centred = within.terms - mean
        spread = jnp.sum(shares[:, None, None] * centred[:, :, None] * centred[:, None], axis=0)
    return theta, mean * within.free, spread * jnp.outer(within.free, within.free)


def _censoring(beta: Array, within: Within, censored: Array) -> tuple[Array, Array, Array]:
    """The log odds that the futures of lost animals add, with the mean and covariance of what
    they would have added to ``x``. Mb rests on first captures, which no loss can hide."""
    columns = within.terms.shape[1]

    def weight(beta: Array) -> Array:
        logits = beta[columns:] if beta.shape[0] > columns else jnp.zeros_like(censored[0])
        effects = jnp.where(within.possible, within.terms @ beta[:columns], IMPOSSIBLE)
        return censored_weight(logits, effects, censored * ~within.behaviour, within.active)

    def slope(beta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, mean = jax.value_and_grad(weight)(beta)
        return mean, (value, mean)

    spread, (value, mean) = jax.jacfwd(slope, has_aux=True)(beta)
    return value, mean * within.free, spread * jnp.outer(within.free, within.free)


def _invert(matrix: Array, ridge: Array) -> Array:
    """Gauss-Jordan on a positive matrix. On tiny batched matrices it is far faster than LAPACK."""
    index = jnp.arange(matrix.shape[0])

    def sweep(a: Array, k: Array) -> tuple[Array, None]:
        pivot = jnp.abs(a[k, k]) + ridge[k]
        column = jnp.where(index == k, -1.0, a[:, k])
        rest = jnp.where((index == k)[:, None] | (index == k), 0.0, a)
        return rest - jnp.outer(column, column) / pivot, None

    return -jax.lax.scan(sweep, matrix, index, unroll=len(index) <= 2)[0]


class _Local(NamedTuple):
    value: Array
    score: Array
    inverse: Array
    theta: Array
    mean: Array
    spread: Array


@partial(jax.jit, inline=True)
def _expand(beta: Array, within: Within, tallies: Tallies) -> _Local:
    """The profile log-likelihood with its score and inverse information."""
    theta, mean, spread = _moments(beta, within)
    catch = tallies.catch(theta)
    n, m, r, z, released = catch
    p, leading = jax.nn.sigmoid(beta[0]), jnp.arange(beta.shape[0]) == 0
    value = jnp.sum(tallies.x * beta) + tallies.later * jax.nn.softplus(beta[0]) - n * theta
    value += _xlogx(m) + _xlogx(r) + _xlogx(z) - _xlogx(released)
    score = (tallies.x - n * mean + leading * tallies.later * p) * within.free
    information = n * spread + _catch_slope(catch) * jnp.outer(mean, mean)
    information -= jnp.diag(leading * tallies.later * p * (1 - p))
    if tallies.censored is not None:
        weight, expected, missing = _censoring(beta, within, tallies.censored)
        value, score, information = value + weight, score + expected, information - missing
    inverse = _invert(information, _ridge(n, mean, spread))
    return _Local(value, score, inverse * jnp.outer(within.free, within.free), theta, mean, spread)


def _xlogx(x: Array) -> Array:
    return x * jnp.log(jnp.where(x > 0, x, 1.0))


def _ridge(n: Array, mean: Array, spread: Array) -> Array:
    return _RIDGE * n * (1e-3 + mean**2 + jnp.diag(spread))


def _form(a: Array, matrix: Array, b: Array) -> Array:
    return jnp.sum(a[:, None] * matrix * b)


@jax.custom_jvp
def _at_root(beta: Array, within: Within, tallies: Tallies) -> Array:
    """``beta`` itself, with the derivatives that a root has in the statistics."""
    return beta


@_at_root.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    beta, (_, within, tallies) = _at_root(*primals), primals
    _, change, inverse = jax.jvp(
        lambda tallies: _expand(beta, within, tallies)[1:3],
        (tallies,),
        (tangents[2],),
        has_aux=True,
    )
    return beta, inverse @ change


class Root(NamedTuple):
    """Where a search ended: ``outcome`` is ROOT, RISES, FALLS, FLAT or UNFINISHED."""

    beta: Float[Array, " parameters"]
    theta: Float[Array, ""]
    outcome: Int[Array, ""]


def solve(
    start: Float[Array, " parameters"], within: Within, tallies: Tallies, steps: int = STEPS
) -> Root:
    """Solve a period's equations (2.6) and (2.9). Derivatives in ``tallies`` are implicit.

    Where the maximum is at infinity the search follows it until the likelihood stops changing.
    p* may still have a limit inside (0, 1) there, and that counts as a root.

    In float32 only a root that rounding cannot have moved is accepted. All else is UNFINISHED.
    """
    start, fixed = jax.lax.stop_gradient((start, tallies))
    size, is_rough = fixed.u + fixed.w, start.dtype == jnp.float32
    tolerance, slack = (_FLOAT32_TOLERANCE, _FLOAT32_SLACK) if is_rough else (_TOLERANCE, 1e-13)

    def climb(state: tuple) -> tuple:
        beta, step, best, _, count = state
        here = _expand(beta + step, within, fixed)
        newton = jnp.sum(here.inverse * here.score, axis=1)
        drift = jnp.sum(here.mean * newton)
        length = jnp.sqrt(drift**2 + jnp.abs(_form(newton, here.spread, newton)))
        # The slack is the rounding error of the value, below which it cannot guide the search.
        better = here.value >= best - slack * (size + jnp.abs(best))
        done = better & (jnp.sum(here.score * newton) < tolerance * size)
        vague = (_form(here.mean, here.inverse, here.mean) * size > 1e9) | (jnp.abs(drift) > 0.05)
        limit = jnp.where(drift > 0.05, RISES, jnp.where(drift < -0.05, FALLS, FLAT))
        if is_rough:
            done &= ~vague & _survives_rounding(here, newton, fixed)
        return (
            jnp.where(better, beta + step, beta),
            jnp.where(better, newton / jnp.maximum(length / _LONGEST_STEP, 1.0), step / 4),
            jnp.where(better, here.value, best),
            jnp.where(done, jnp.where(vague, limit, ROOT), UNFINISHED).astype(jnp.int32),
            count + 1,
        )

    beta, step, _, outcome, _ = jax.lax.while_loop(
        lambda state: (state[3] == UNFINISHED) & (state[4] < steps),
        climb,
        (start, jnp.zeros_like(start), jnp.full_like(size, IMPOSSIBLE), jnp.int32(UNFINISHED), 0),
    )
    beta = _at_root(jnp.where(outcome == ROOT, beta + step, beta), within, tallies)
    return Root(beta, log_odds(beta, within), outcome)


def _survives_rounding(here: _Local, newton: Array, tallies: Tallies) -> Array:
    """Whether the score's rounding, and that of theta, are a small part of a standard error, and
    the step is so short that its square is too."""
    epsilon, size = jnp.finfo(newton.dtype).eps, tallies.u + tallies.w
    noise = 2 * epsilon * (jnp.abs(tallies.x) + tallies.later)
    moved = _form(noise, jnp.abs(here.inverse), noise) + size * (epsilon * (8 + here.theta**2)) ** 2
    is_near = jnp.max(jnp.abs(newton)) < 1e-3
    # Near a limit, float32 can see neither the score nor the information.
    is_clear = _form(here.mean, jnp.abs(here.inverse), here.mean) * size < 1e5
    return (moved < _FLOAT32_ERROR**2) & is_near & is_clear & (jnp.abs(here.theta) < 7)


def profile_loglik(
    beta: Float[Array, " parameters"], within: Within, tallies: Tallies
) -> Float[Array, ""]:
    """The period's share of the Poisson log-likelihood of (2.1), without -sum log y!."""
    u, v, w = tallies.u, tallies.v - tallies.lost, tallies.w
    return _expand(beta, within, tallies).value + _xlogx(u) + _xlogx(v) - _xlogx(w) - u


def linearise(
    beta: Float[Array, " parameters"], within: Within, tallies: Tallies
) -> tuple[Float[Array, "2 2"], Float[Array, ""]]:
    """The covariance of the errors in theta and in M, the marked animals alive, by autodiff.

    Both are differentiated through the root at the fitted statistics, as in (2.13). Each animal
    then adds an independent error that depends on whether it was marked, caught and seen later.
    Also returns P2 = (1 - p*) A* of (3.17), which carries the closed model into the closed forms
    and under M0 and Mt is the chance of two or more captures.
    """
    theta, mean, spread = _moments(beta, within)
    n, m, r, z, released = tallies.catch(theta)
    if tallies.censored is not None:
        spread -= _censoring(beta, within, tallies.censored)[2] / n
    p, q = jax.nn.sigmoid(theta), jax.nn.sigmoid(-theta)

    # Under Mb the occasions left after a first capture are truncated geometric (B.2.1).
    left = jnp.arange(within.active.shape[0], dtype=beta.dtype)
    logs = jnp.where(left < jnp.sum(within.active), left * jax.nn.softplus(beta[0]), IMPOSSIBLE)
    shares = jax.nn.softmax(logs) * within.behaviour
    later = jnp.sum(shares * left)
    later_variance = jnp.sum(shares * (left - later) ** 2)
    x = jnp.where(within.behaviour, within.free, mean)
    x_spread = jnp.where(within.behaviour, 0.0, spread)

    def estimate(varied: Tallies) -> Array:
        varied = varied._replace(censored=tallies.censored)
        theta = log_odds(_at_root(beta, within, varied), within)
        return jnp.stack([theta, varied.catch(theta).m / jax.nn.sigmoid(theta)])

    slope = jax.jacrev(estimate)(tallies._replace(x=n * x, later=n * later, censored=None))
    chi, truth = (tallies.v - tallies.lost) / released, jnp.array([0.0, 1.0], beta.dtype)
    caught = slope.x @ x + slope.later * later + slope.v * chi
    errors = jnp.stack(
        [caught + slope.u, caught + slope.w - truth, slope.w - truth, truth, slope.v, slope.later]
    )
    animals = jnp.stack([tallies.u, m, z, m * chi * q / p, r * chi, n * later_variance])
    covariance = (errors.T * animals) @ errors + n * slope.x @ x_spread @ slope.x.T

    own = jnp.where(within.behaviour, jnp.diag(x), spread)
    own *= jnp.where(within.behaviour, later_variance * jax.nn.sigmoid(beta[0]) ** 2, 1.0)
    vagueness = _form(mean, _invert(own, _ridge(jnp.ones_like(n), mean, own)), mean)
    return covariance, p / (1 + q * vagueness)
