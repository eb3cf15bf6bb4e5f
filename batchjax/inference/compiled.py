"""Compiling quickly and seldom: a small fit runs for far less time than it takes to compile."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np


@cache
def compiled(
    function: Callable[..., Any], *static_argnames: str, optimise: bool = True
) -> Callable[..., Any]:
    """``jax.jit`` for a program that the host calls; it cannot be called from within another.

    XLA's older CPU code generator compiles these programs twice as fast, and they run no slower.
    Without ``optimise`` they compile twice as fast again, and run several times slower.
    """
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if not optimise:
        options["xla_backend_optimization_level"] = 0
    accepted = options if _accepts(*options.items()) else None
    return jax.jit(function, static_argnames=static_argnames, compiler_options=accepted)


@cache
def _accepts(*options: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases, and an unknown one is an error."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x).lower(0.0).compile(dict(options))
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


def bucket(size: int, smallest: int = 1) -> int:
    """Round up to 1, 2, 3, 4, 6, 8, 12, 16, 24, ..., so that similar shapes share a program."""
    size = max(int(size), smallest)
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if size <= power * 3 // 4 else power


def pad_to(array: np.ndarray, shape: tuple[int, ...], value: float = 0) -> Any:
    """Pad the leading axes of ``array`` at their ends, for a kernel to take as a JAX array."""
    padded = np.full((*shape, *array.shape[len(shape) :]), value, array.dtype)
    padded[tuple(slice(n) for n in array.shape)] = array
    return padded


@cache
def vectorised(
    function: Callable[..., Any], axes: int | tuple[int | None, ...] = 0, optimise: bool = False
) -> Callable[..., Any]:
    """``function``, compiled over the first axis of its arguments, or over their ``axes``."""
    return compiled(jax.vmap(function, axes), optimise=optimise)


def in_lanes(program: Callable[..., Any], lanes: int, each: tuple[Any, ...], *shared: Any) -> Any:
    """Run a vectorised program in float64, on any number of problems, at one compiled width.

    The arrays in ``each`` have a leading axis for the problem, and so do those that come back.
    Spare lanes repeat problems, so that they hold nothing that the program could not take.
    """
    count = len(jax.tree.leaves(each)[0])
    with jax.enable_x64(True):
        if count == lanes:
            return jax.tree.map(np.asarray, program(*each, *shared))
        chunks = np.resize(np.arange(count), (ceil_div(count, lanes), lanes))
        parts = [program(*rows_of(each, chunk), *shared) for chunk in chunks]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def rows_of(arrays: Any, rows: Any) -> Any:
    """These rows of every array in a nest of tuples."""
    return jax.tree.map(lambda array: np.asarray(array)[rows], arrays)


def ceil_div(count: int, size: int) -> int:
    """The number of pieces of this size that hold ``count``."""
    return (count + size - 1) // size
