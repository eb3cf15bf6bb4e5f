"""Compile a function for one set of shapes, or load it from the cache without tracing it."""

import hashlib
import io
import os
import pickle
import platform
import re
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

import batchjax
import batchjax_kernels
from batchjax.cache import cache_folder, read_entry, write_entry

_PACKAGES = (batchjax, batchjax_kernels)
_unknown_options: set[str] = set()


def executable(
    name: str,
    function: Callable[..., Any],
    arguments: Any,
    identity: Any,
    device: Any,
    optimise: bool,
) -> jax.stages.Compiled:
    """``function(*arguments)``, compiled for ``device``.

    ``identity`` holds all that determines the program, but for versions and JAX's settings. It is
    kept only if the functions and classes in there are our own, whose source is part of the key.
    """
    folder = cache_folder()
    key = _key((identity, optimise), device) if folder else None
    if folder and key and (entry := read_entry(folder, key)):
        with suppress(Exception):  # it is then compiled again, and replaced
            return _load(entry, device)

    def named(*given: Any) -> Any:
        return function(*given)

    # A program that came out of JAX's own cache cannot be stored again, so this name must miss it.
    named.__name__ = f"{name}_{secrets.token_hex(6)}" if key else name
    program = _compile(jax.jit(named).lower(*arguments), device, optimise)
    if folder and key and (entry := _dump(program)):
        write_entry(folder, key, entry)
    return program


def _compile(lowered: jax.stages.Lowered, device: Any, optimise: bool) -> jax.stages.Compiled:
    """On a CPU these options shorten compilation, and the first costs no speed. XLA's options come
    and go between releases, so any that it refuses is left out."""
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": int(optimise)}
    while True:
        options: dict[str, Any] = {
            name: value
            for name, value in wanted.items()
            if device.platform == "cpu" and name not in _unknown_options
        }
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := [name for name in options if name in str(error)]):
                raise
            _unknown_options.update(refused)


def _dump(program: jax.stages.Compiled) -> bytes | None:
    try:
        entry = pickle.dumps(serialize_executable.serialize(program))
    except (jax.errors.JaxRuntimeError, NotImplementedError, ValueError, pickle.PicklingError):
        return None
    # JAX links LAPACK only when it lowers a call to it, so such a program would crash if loaded.
    return None if re.search(rb"lapack_\w+_ffi", entry) else entry


def _load(entry: bytes, device: Any) -> jax.stages.Compiled:
    program, inputs, outputs = pickle.loads(entry)
    return serialize_executable.deserialize_and_load(
        program, inputs, outputs, backend=device.client, execution_devices=[device]
    )


class _OwnCode(pickle.Pickler):
    """Names each function and class, and refuses those whose source is not in the key."""

    def persistent_id(self, value: Any) -> str | None:
        if not isinstance(value, FunctionType | type):
            return None
        known = (*(each.__name__ for each in _PACKAGES), "builtins", "functools", "jax", "numpy")
        if value.__module__.split(".")[0] not in known or "<" in value.__qualname__:
            raise pickle.PicklingError
        if vars(sys.modules[value.__module__]).get(value.__qualname__, 0) is not value:
            raise pickle.PicklingError  # a wrapper that has borrowed a name
        return f"{value.__module__}.{value.__qualname__}"


def _key(identity: Any, device: Any) -> str | None:
    settings = sorted(
        (name, str(x)) for name, x in jax.config.values.items() if "cache" not in name
    )
    hardware = device.platform, device.device_kind, device.id, device.client.platform_version
    stream = io.BytesIO()
    pickler = _OwnCode(stream)
    pickler.fast = True  # equal values then give equal bytes
    try:
        pickler.dump((identity, settings, hardware, os.environ.get("XLA_FLAGS"), _installation()))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


@cache
def _installation() -> tuple[str, ...]:
    source = hashlib.sha256(batchjax.__version__.encode())
    for package in _PACKAGES:
        for path in sorted(Path(package.__path__[0]).rglob("*.py")):
            source.update(path.read_bytes())
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return source.hexdigest(), *versions, _processor()


def _processor() -> str:
    """A cluster's nodes may share a folder, and not their instruction sets."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
