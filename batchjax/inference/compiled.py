"""Compiling quickly and seldom: a small fit runs for far less time than it takes to compile."""

import inspect
import sys
from collections.abc import Callable
from functools import cache, partial
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from batchjax.inference.devices import place, platform_of, with_float64
from batchjax.inference.executables import executable
from batchjax.inference.placed import Use, note_use


class Program:
    """``jax.jit`` for a function that the host calls; it cannot be called from within another.

    Unlike ``jax.jit``, it finds a program in the cache by its arguments' shapes, with no tracing.
    Without ``optimise`` it compiles in about half the time, and runs several times slower.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[str, ...],
        optimise: bool,
        devices: int = 1,
    ) -> None:
        self.function, self.static, self.optimise, self.devices = (
            function,
            static,
            optimise,
            devices,
        )
        self._names = tuple(inspect.signature(function).parameters) if static else ()
        self._executables: dict[Any, jax.stages.Compiled] = {}
        self._locks: dict[Any, Lock] = {}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        settings = {}
        if self.static:
            named |= dict(zip(self._names, arguments, strict=False))
            arguments, settings = (), {name: named.pop(name) for name in self.static}
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self.function(*arguments, **named, **settings)
        leaves, tree = jax.tree.flatten((arguments, named))
        shapes, x64 = tuple(map(_shape, leaves)), jax.enable_x64.value
        device = with_float64(current_device()) if x64 else current_device()
        note_use(Use(platform_of(device), self.devices, "float64" if x64 else "float32"))
        key = (tree, shapes, *settings.values(), device, x64)
        with jax.default_device(device):
            if key not in self._executables:
                with self._locks.setdefault(key, Lock()):
                    self._executables[key] = self._executables.get(key) or executable(
                        getattr(self.function, "__name__", "program"),
                        partial(self._unflattened, tree, settings),
                        list(map(_abstract, leaves)),
                        (self.function, settings, str(tree), shapes),
                        device,
                        self.optimise,
                    )
            return self._executables[key](*leaves)

    def _unflattened(self, tree: Any, settings: dict[str, Any], *leaves: Any) -> Any:
        arguments, named = tree.unflatten(leaves)
        return self.function(*arguments, **named, **settings)


@cache
def compiled(function: Callable[..., Any], *static: str, optimise: bool = True) -> Program:
    """The one ``Program`` of this function. ``static`` names the arguments that are not arrays."""
    return Program(function, static, optimise)


def current_device() -> Any:
    """Where JAX puts what is not yet placed."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else place(chosen, "float32").devices[0]


def _abstract(leaf: Any) -> Any:
    """A result of a kept program has a layout, which must not enter the trace of another."""
    if not isinstance(leaf, jax.Array):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)


def _shape(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype.char, getattr(leaf, "weak_type", False)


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
def sharded(
    function: Callable[..., Any],
    devices: tuple[Any, ...],
    split: int,
    optimise: bool = True,
    **static: Any,
) -> Program:
    """``function``, with the first axis of its results and of its first ``split`` arguments shared
    out evenly among ``devices``."""
    function = partial(function, **static) if static else function
    if len(devices) == 1:
        return Program(function, (), optimise)
    mesh, rows = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")

    def each_device(*arguments: Any) -> Any:
        specs = tuple(rows if i < split else PartitionSpec() for i in range(len(arguments)))
        mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
        return mapped(*arguments)

    return Program(each_device, (), optimise, len(devices))


@cache
def vectorised(
    function: Callable[..., Any],
    axes: int | tuple[int | None, ...] = 0,
    optimise: bool = False,
    devices: tuple[Any, ...] = (None,),
) -> Program:
    """``function``, compiled over the first axis of its arguments, or over their ``axes``. With
    several ``devices``, each takes a share of that axis."""
    split = sys.maxsize if isinstance(axes, int) else axes.count(0)
    return sharded(partial(_mapped, function, axes), devices, split, optimise)


def _mapped(function: Callable[..., Any], axes: Any, *arguments: Any) -> Any:
    return jax.vmap(function, axes)(*arguments)


def in_lanes(
    program: Callable[..., Any], lanes: int, each: tuple[Any, ...], *shared: Any, x64: bool = True
) -> Any:
    """Run a vectorised program, by default in float64, on any number of problems, at one compiled
    width.

    The arrays in ``each`` have a leading axis for the problem, and so do those that come back.
    Spare lanes repeat problems, so that they hold nothing that the program could not take.
    """
    count = len(jax.tree.leaves(each)[0])
    with jax.enable_x64(x64):
        if count == lanes:
            return jax.tree.map(np.asarray, program(*each, *shared))
        chunks: list[Any] = [slice(end - lanes, end) for end in range(lanes, count + 1, lanes)]
        if count % lanes:
            chunks.append(np.arange(count - count % lanes, count - count % lanes + lanes) % count)
        parts = [program(*rows_of(each, chunk), *shared) for chunk in chunks]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def rows_of(arrays: Any, rows: Any) -> Any:
    """These rows of every array in a nest of tuples."""
    return jax.tree.map(lambda array: np.asarray(array)[rows], arrays)


def ceil_div(count: int, size: int) -> int:
    """The number of pieces of this size that hold ``count``."""
    return (count + size - 1) // size
