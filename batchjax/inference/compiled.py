"""Compiling quickly: a small fit runs for far less time than it takes to compile."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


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
