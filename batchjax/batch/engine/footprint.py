"""The bytes that each compiled program needs, from its shapes alone.

The multipliers count the arrays that are alive at once. ``bench/memory.py`` sets them beside the
compiler's own figures.
"""

from typing import NamedTuple


class Kernel(NamedTuple):
    """One compiled form of the latent sum."""

    name: str  # dense, lattice, narrow or banded
    width: int
    band: int = 0  # of the narrow kernel


class Shape(NamedTuple):
    """The padded sizes of the objective's program."""

    cohorts: int
    steps: int
    states: int  # 0 where no count is exact
    rows: int
    size: int
    places: int
    flow: bool = False  # whether there are removals or further releases
    tracks: int = 0  # by which derivatives are pooled; 0 if they are not


def sum_bytes(kernel: Kernel, states: int, capacity: int, lanes: int, itemsize: int) -> int:
    """For ``capacity`` cohorts' inputs and moments, ``lanes`` of them being summed at a time."""
    width = kernel.width
    if kernel.name == "dense":
        work = 2 * width**2 + 7 * states * width
    elif kernel.name == "lattice":
        work = 2 * width**2 + 16 * states * width
    elif kernel.name == "narrow":
        work = states * (10 * width + 4 * kernel.band)
    else:
        work = 5000 + 10 * states * width
    held = capacity * states * (states + 16)
    return itemsize * (held + lanes * (work + 4 * states**2) + 1000)


def objective_bytes(shape: Shape, columns: int, lanes: int = 1) -> int:
    """For the value, gradient and Hessian of ``lanes`` data sets, ``columns`` columns at a time.

    With no columns, it is for the value and gradient alone.
    """
    cells = shape.cohorts * shape.steps
    if shape.tracks and columns:
        pairs = shape.tracks * shape.steps**2 * (40 if shape.states else 13)
        own = 24 * cells + pairs + shape.cohorts * shape.states * (shape.states + 24)
        own += shape.size * ((2 + shape.tracks) * shape.size + 3 * shape.places)
        return 8 * (lanes * own + 3 * shape.rows * shape.size + 600)
    held, moving = (44, 14) if shape.states else (24, 8)
    held, moving = held + 18 * shape.flow, moving + 6 * shape.flow
    own = cells * (held + moving * columns) + shape.cohorts * shape.states * (shape.states + 24)
    own += shape.rows * (16 + 8 * columns) + 3 * shape.size * (shape.size + shape.places) * bool(
        columns
    )
    return 8 * (lanes * own + 3 * shape.rows * shape.size + 600)
