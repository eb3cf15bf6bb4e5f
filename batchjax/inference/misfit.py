"""Where the extra variation of a poor fit lies, and the formulas that would allow for it.

Each suspected term is a pattern in the logs of the expected counts. Patterns are added to a
regression of the residuals one at a time, while each explains much more than its share.
"""

from collections.abc import Sequence

import numpy as np

from batchjax.inference.design import Suspect, Suspects
from batchjax.inference.goodness import Cells, is_poor, large_enough, residuals
from batchjax.inference.linalg import eigh

_LEVELS = 200  # only so many of a term's levels are searched, which bounds the cost
_LEAST_SHARE = 0.1  # of the excess that is still unexplained


def misfit_warning(chat: float, cells: Cells, suspects: Suspects) -> str:
    found, is_left = _explain(cells, suspects)
    if (is_left or not found) and suspects.last_resort:
        found.append(suspects.last_resort)
    text = (
        f"The counts vary more than this model allows (c-hat {chat:.3g}), so the intervals are too "
        "narrow."
    )
    if found:
        places = " and ".join(dict.fromkeys(each.where for each in found))
        flags = [
            f"{flag} '{formula.plus(*(x.term for x in found if x.parameter == name))}'"
            for name, (flag, formula) in suspects.formulas.items()
            if any(each.parameter == name for each in found)
        ]
        text += f" The extra variation lies among {places}. Allow for it with {' '.join(flags)}."
    if (is_left or not found) and not suspects.last_resort:
        which = "Some" if found else "The extra variation"
        text += f" {which} lies among single counts. {suspects.advice}"
    return text


def _explain(cells: Cells, suspects: Suspects) -> tuple[list[Suspect], bool]:
    """The terms that the residuals point to, and whether they are still too large after them."""
    used = large_enough(cells)[0]
    for each in suspects.terms:
        used &= each.levels.max(axis=1) < _LEVELS
    errors = residuals(cells)[0, used]
    scale = cells.expected[0, used] / np.sqrt(cells.variance[0, used])

    every = [*suspects.baseline, *suspects.terms]
    owner, gram, pull = _normal_equations(every, used, scale, errors)

    def left(terms: Sequence[Suspect]) -> tuple[float, int]:
        """The sum of squares and the degrees of freedom after these patterns and the baseline."""
        chosen = set(map(id, [*suspects.baseline, *terms]))
        own = np.flatnonzero(np.array([id(each) in chosen for each in every])[owner])
        values, vectors = eigh(gram[own[:, None], own])
        along, kept = pull[own] @ vectors, values > 1e-9
        return errors @ errors - np.sum(along[kept] ** 2 / values[kept]), len(errors) - kept.sum()

    # Noise in single counts is largest in the large counts, and would pass for any pattern.
    squares, df = left(suspects.terms)
    if is_noisy := df > 0 and is_poor(squares / df, df):
        spread = np.sqrt(1 + (squares / df - 1) * scale**2 / np.mean(scale**2))
        errors = errors / spread
        owner, gram, pull = _normal_equations(every, used, scale / spread, errors)
    found: list[Suspect] = []
    waiting, (squares, df) = list(suspects.terms), left([])
    while waiting and df > 0 and squares > df:
        tried = np.array([left([*found, each]) for each in waiting])
        spent = np.maximum(df - tried[:, 1], 1)
        noise = np.where(
            tried[:, 1] > 0, np.maximum(tried[:, 0] / np.maximum(tried[:, 1], 1), 1), 1
        )
        ratios = (squares - tried[:, 0]) / spent / noise
        best = int(np.argmax((ratios - 1) * np.sqrt(spent)))
        explained = squares - tried[best, 0] - spent[best]
        if not (is_poor(ratios[best], spent[best]) and explained > _LEAST_SHARE * (squares - df)):
            break
        found.append(waiting.pop(best))
        squares, df = tried[best]
    return found, is_noisy or (df > 0 and is_poor(squares / df, df))


def _normal_equations(
    patterns: Sequence[Suspect], used: np.ndarray, scale: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's pattern, and the products of the unit columns with each other and the
    errors."""
    sizes = [x.levels[used].max(initial=0) + 1 for x in patterns]
    *starts, size = np.cumsum([0, *sizes])
    levels = np.hstack([x.levels[used] + at for x, at in zip(patterns, starts, strict=True)])
    weights = np.hstack([x.weights[used] for x in patterns]) * scale[:, None]
    pairs, products = (
        levels[:, :, None] * size + levels[:, None, :],
        weights[:, :, None] * weights[:, None, :],
    )
    gram = np.bincount(pairs.ravel(), products.ravel(), size**2).reshape(size, size)
    unit = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    pull = np.bincount(levels.ravel(), (weights * errors[:, None]).ravel(), size)
    return np.repeat(np.arange(len(sizes)), sizes), gram * np.outer(unit, unit), unit * pull
