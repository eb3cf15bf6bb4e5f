"""Compiling small programs quickly."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


@cache
def compiled(
    function: Callable[..., Any], *, axes: int | tuple[int | None, ...] = 0, hot: bool = False
) -> Callable[..., Any]:
    """``function``, vectorised over the ``axes`` of its arguments and compiled.

    A single fit runs for far less time than it takes to compile, so on the CPU only ``hot``
    programs are optimised. That makes a first fit about four times faster.
    """
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 2 * hot}
    options = options if _accepts(*options.items()) else {}
    return jax.jit(jax.vmap(function, axes), compiler_options=options)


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
