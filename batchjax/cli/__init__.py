"""The ``batchjax`` command.

Each module here without a leading underscore is the command of that name, and defines a function
``command`` under one of the decorators in ``_frame``.
"""

import gc
import os
import sys
import warnings
from typing import NoReturn


def main() -> NoReturn:
    """Run the command line of this process, and exit with its status."""
    # Importing JAX and pandas makes many objects and no garbage. By default the collector would
    # walk them again and again, and once more at exit.
    gc.set_threshold(100_000)
    try:
        from batchjax.cli._app import run

        _keep_compiled_programs()
        # NumPy's matrices here are small, and on a busy machine its threads wait on each other
        # for longer than they work. JAX has threads of its own.
        if "OMP_NUM_THREADS" not in os.environ:
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache through the environment, which needs no import of JAX."""
    from platformdirs import user_cache_path

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = user_cache_path("batchjax", appauthor=False) / "jax"
            # JAX runs what it finds in the cache, so nobody else may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    # By default JAX keeps only programs that took a second to compile; most of ours take less.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A full, read-only or damaged cache costs time but changes no number.
    warnings.filterwarnings(
        "ignore", message="Error (reading|writing) persistent compilation cache"
    )
