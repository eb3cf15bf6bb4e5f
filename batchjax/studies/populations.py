"""The four simulators. Each checks its settings once, and returns a function that draws a study."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from batchjax.batch.simulate import draw_recaptures
from batchjax.errors import InputError
from batchjax.options import choice, number, numbers, refuse_unknown
from batchjax.studies import settings as check
from batchjax.studies.catching import Catching, catching_with, variation
from batchjax.studies.draws import Draw, Simulator, Values
from batchjax.studies.marked import marked_simulator
from batchjax.studies.marking import Marking
from batchjax.studies.runs import run_simulator
from batchjax.studies.varying import SPREADS, with_varying_rates

ARRIVALS = ("RD", "ED1", "ED2")
_MAX_CELLS = 10**9


def simulator(kind: str, settings: Mapping[str, Any]) -> Simulator:
    """Check ``settings`` for this kind of study."""
    build = KINDS[choice("kind", kind, KINDS)]
    known = inspect.signature(build).parameters
    spreads = [name for name, rate in SPREADS.items() if rate in known]
    refuse_unknown(settings, [*known, *spreads], f"The {kind} simulator")
    absent = [name for name, p in known.items() if p.default is p.empty and name not in settings]
    if absent:
        raise InputError(f"The {kind} simulator needs {' and '.join(absent)}.")
    steady = {name: value for name, value in settings.items() if name in known}
    return with_varying_rates(build, steady, {x: settings[x] for x in spreads if x in settings})


def _batch(
    *,
    phi: Any,
    p: Any,
    occasions: Any = None,
    releases: Any = None,
    N: Any = None,
    entry: Any = None,
    colours: Any = None,
    periods: Any = None,
    recaptures: Any = None,
    loss: Any = None,
    reared: Any = False,
    lead: Any = None,
    retention: Any = None,
    trial: Any = None,
) -> Simulator:
    if ((releases is None) == (N is None) and not reared) or (N is None and entry is not None):
        raise InputError(
            "Give either releases, or a superpopulation N (and entry) whose unmarked animals are "
            "all marked when caught."
        )
    marking = Marking.parse(colours, periods, recaptures, lead, retention)
    if marking != Marking() or (reared, loss, trial) != (False, None, None):
        sizes = {"occasions": occasions, "releases": releases, "N": N, "entry": entry}
        return marked_simulator(
            marking, phi=phi, p=p, reared=reared, loss=loss, trial=trial, **sizes
        )
    if N is not None:
        return _batch_from_population(*_superpopulation(N, occasions, phi, p, entry))
    marked = check.releases_by_occasion(releases, occasions)
    survival = check.probabilities("phi", phi, len(marked) - 1, "interval")
    capture = check.recapture_probabilities(p, len(marked))
    expected = {"phi": survival, "p": capture}

    def draw(rng: np.random.Generator) -> Draw:
        seen = draw_recaptures(rng, marked, np.r_[survival, 0], capture)
        return Draw((marked, seen, None), expected, {})

    return Simulator(draw, None, {"phi": survival, "p": capture[1:]}, expected)


def _batch_from_population(size: int, entry: np.ndarray, expected: Values) -> Simulator:
    survival, capture = np.r_[expected["phi"], 0], expected["p"]

    def draw(rng: np.random.Generator) -> Draw:
        entrants = rng.multinomial(size, entry)
        unmarked, releases = np.zeros_like(entrants), np.zeros_like(entrants)
        left = 0
        for j, new in enumerate(entrants):
            unmarked[j] = left + new
            releases[j] = rng.binomial(unmarked[j], capture[j])
            left = rng.binomial(unmarked[j] - releases[j], survival[j])
        alive = draw_recaptures(rng, releases, survival, 1.0)
        recaptures = rng.binomial(alive, capture)
        realised = {"N": unmarked + alive.sum(axis=0), "births": entrants[1:]}
        return Draw((releases, recaptures, releases + recaptures.sum(axis=0)), expected, realised)

    return Simulator(draw, None, {"phi": expected["phi"], "p": capture}, expected)


def _open(*, N: Any, occasions: Any, phi: Any, p: Any, entry: Any = None) -> Simulator:
    size, shares, expected = _superpopulation(N, occasions, phi, p, entry)
    catchings = [Catching(np.array([value])) for value in expected["p"]]
    _check_size(size, len(catchings))

    def draw(rng: np.random.Generator) -> Draw:
        entrants = rng.multinomial(size, shares)
        histories, alive = _live(rng, entrants, expected["phi"], catchings)
        return Draw(histories, expected, {"N": alive, "births": entrants[1:]})

    rates = {name: expected[name] for name in ("phi", "p")}
    return Simulator(draw, (1,) * len(catchings), rates, expected)


def _superpopulation(
    N: Any, occasions: Any, phi: Any, p: Any, entry: Any
) -> tuple[int, np.ndarray, Values]:
    """The model of Schwarz and Arnason (1996): ``N`` animals each enter before some occasion."""
    size = number("N", N, 1, check.MAX_COUNT, whole=True)
    if occasions is None:
        raise InputError("Give the number of occasions.")
    k = check.occasion_count(occasions)
    shares = check.entry_shares(entry, k, "occasion")
    survival = check.probabilities("phi", phi, k - 1, "interval")
    expected = {
        "phi": survival,
        "p": check.probabilities("p", p, k, "occasion"),
        "N": _expected_sizes(size * shares, survival),
        "births": size * shares[1:],
        "superpopulation": size,
    }
    return size, shares, expected


def _closed(
    *,
    N: Any,
    occasions: Any,
    p: Any = None,
    p_star: Any = None,
    c: Any = None,
    heterogeneity: Any = None,
    spread: Any = None,
) -> Simulator:
    size = number("N", N, 1, check.MAX_COUNT, whole=True)
    k = check.occasion_count(occasions)
    _check_size(size, k)
    (catching,) = _catchings((k,), p, p_star, variation(c, heterogeneity, spread))
    expected = {"N": size, "p_star": catching.p_star}
    if catching.heterogeneity is None:
        expected |= {"p": catching.p} | ({} if c is None else {"c": catching.c})

    def draw(rng: np.random.Generator) -> Draw:
        caught = catching.draw(rng, catching.effects(rng, size))
        return Draw(caught[caught.any(axis=1)], expected, {})

    return Simulator(draw, (k,), {"p": catching.p, "p_star": None}, expected)


def _robust(
    *,
    periods: Any,
    phi: Any,
    N: Any = None,
    births: Any = None,
    p: Any = None,
    p_star: Any = None,
    c: Any = None,
    heterogeneity: Any = None,
    spread: Any = None,
    persistent: Any = False,
    arrivals: Any = "RD",
    increase: Any = None,
    increase_at: Any = None,
) -> Simulator:
    """The Poisson process of Yauck (2019, section 3.2.1), with the arrivals of section 2.5.3."""
    lengths = check.primary_periods(periods)
    survival = check.probabilities("phi", phi, len(lengths) - 1, "interval")
    means = _expected_entrants(N, births, survival, increase, increase_at)
    _check_size(means.sum(), sum(lengths))
    catchings = _catchings(lengths, p, p_star, variation(c, heterogeneity, spread))
    if not isinstance(persistent, bool):
        raise InputError(f"persistent is {persistent!r}; it must be true or false.")
    alike = all(np.array_equal(each.p, catchings[0].p) for each in catchings)
    if persistent and str(heterogeneity).lower() != "normal" and not (alike and heterogeneity):
        raise InputError(
            "persistent needs normal heterogeneity, or another kind with periods that are alike."
        )
    days = {"RD": 1, "ED1": 2, "ED2": max(lengths)}[choice("arrivals", arrivals, ARRIVALS)]
    expected: Values = {
        "phi": survival,
        "p_star": np.array([each.p_star for each in catchings]),
        "N": _expected_sizes(means, survival),
        "births": means[1:],
    }
    if catchings[0].heterogeneity is None:
        expected["p"] = np.array([np.nan if np.ptp(each.p) else each.p[0] for each in catchings])
        expected |= {} if c is None else {"c": catchings[0].c}

    def draw(rng: np.random.Generator) -> Draw:
        entrants = rng.poisson(means)
        histories, alive = _live(rng, entrants, survival, catchings, days, persistent)
        return Draw(histories, expected, {"N": alive, "births": entrants[1:]})

    restated: Values = {"phi": survival, "p": np.concatenate([each.p for each in catchings])}
    restated |= {"N": means[0], "births": means[1:]}
    restated |= dict.fromkeys(("p_star", "increase", "increase_at"))
    return Simulator(draw, lengths, restated, expected)


def _expected_entrants(
    N: Any, births: Any, survival: np.ndarray, increase: Any, increase_at: Any
) -> np.ndarray:
    """The expected first population, then births. Either one implies a steady population."""
    if N is None and (births is None or survival[0] == 1):
        raise InputError("Give N, the expected size in the first period, or births and phi < 1.")
    if births is not None:
        born = numbers("births", births, 0, check.MAX_COUNT)
        born = check.stretch("births", born, len(survival), "interval")
    first = born[0] / (1 - survival[0]) if N is None else number("N", N, 1, check.MAX_COUNT)
    means = np.r_[first, first * (1 - survival) if births is None else born]
    if (increase is None) != (increase_at is None):
        raise InputError("Give increase and increase_at together.")
    if increase is not None:
        period = number("increase_at", increase_at, 2, len(means), whole=True)
        means[period - 1 :] *= 1 + number("increase", increase, -1, 1000)
    return means


def _catchings(
    lengths: tuple[int, ...], p: Any, p_star: Any, options: dict[str, Any]
) -> list[Catching]:
    if (p is None) == (p_star is None):
        raise InputError(
            "Give either p, the chance of capture on one occasion, or p_star, that in a period."
        )
    if p is None:
        chances = check.probabilities("p_star", p_star, len(lengths), "period")
        wanted = list(zip(chances, lengths, strict=True))
        solved = {pair: catching_with(*pair, options) for pair in set(wanted)}
        return [solved[pair] for pair in wanted]
    values = numbers("p", p, 0, 1)
    if len(values) == len(lengths):
        values = np.repeat(values, lengths)
    each = "occasion" if len(lengths) == 1 else f"occasion (or {len(lengths)}, for each period)"
    values = check.stretch("p", values, sum(lengths), each)
    return [Catching(part, **options) for part in np.split(values, np.cumsum(lengths)[:-1])]


def _expected_sizes(entrants: np.ndarray, survival: np.ndarray) -> np.ndarray:
    sizes = entrants.astype(float)
    for i, phi in enumerate(survival):
        sizes[i + 1] += phi * sizes[i]
    return sizes


def _check_size(animals: float, occasions: int) -> None:
    if animals * occasions > _MAX_CELLS:
        raise InputError(
            f"{animals:,.0f} animals on {occasions:,} occasions are too many to simulate one by "
            f"one: their product may be at most {_MAX_CELLS:,}."
        )


def _live(
    rng: np.random.Generator,
    entrants: np.ndarray,
    survival: np.ndarray,
    catchings: list[Catching],
    days: int = 1,
    persistent: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The histories of the animals that were caught, and the number present in each period.

    A period's newcomers arrive evenly over its first ``days`` occasions. All leave between periods.
    """
    edges = np.cumsum([0, *(len(each.p) for each in catchings)])
    born = np.cumsum([0, *entrants])
    histories = np.zeros((born[-1], edges[-1]), bool)
    own = catchings[0].effects(rng, born[-1]) if persistent else None
    alive, sizes = np.zeros(0, np.intp), []
    for i, catching in enumerate(catchings):
        if i:
            alive = alive[rng.random(len(alive)) < survival[i - 1]]
        alive = np.concatenate([alive, np.arange(born[i], born[i + 1])])
        arrival: Any = 0
        if days > 1:
            # As after a long run, a share 1 - phi of the first population is new.
            new = alive >= born[i] if i else rng.random(len(alive)) >= survival[0]
            arrival = new * rng.integers(min(days, len(catching.p)), size=len(alive))
        effects = catching.effects(rng, len(alive)) if own is None else own[alive]
        histories[alive, edges[i] : edges[i + 1]] = catching.draw(rng, effects, arrival)
        sizes.append(len(alive))
    return histories[histories.any(axis=1)], np.array(sizes)


KINDS: dict[str, Callable[..., Simulator]] = {
    "batch": _batch,
    "open": _open,
    "robust": _robust,
    "closed": _closed,
    "run": run_simulator,
}
