"""The ``batchjax`` command.

Each module here without a leading underscore is the command of that name, and defines a function
``command`` under one of the decorators in ``_frame``.
"""

import gc
import os
import sys
from typing import NoReturn


def main() -> NoReturn:
    """Run the command line of this process, and exit with its status."""
    # Importing JAX and pandas makes many objects and no garbage. By default the collector would
    # walk them again and again, and once more at exit.
    gc.set_threshold(100_000)
    try:
        from batchjax.cache import keep_compiled
        from batchjax.cli._app import run
        from batchjax.errors import InputError

        try:
            keep_compiled()
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # JAX would keep a second copy
        # NumPy's matrices here are small, and on a busy machine its threads wait on each other
        # for longer than they work. JAX has threads of its own.
        if "OMP_NUM_THREADS" not in os.environ:
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        sys.exit(run(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()
