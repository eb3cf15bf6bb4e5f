"""How the time and memory to read an event log grow with its size.

Run as ``python -m bench.reading``. Each figure is a ratio to the first log, in the same run.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from batchjax.data.histories.read import read_histories

EVENTS_PER_ID = 5


def write_log(path: Path, ids: int, weeks: int) -> None:
    rng = np.random.default_rng(1)
    events = ids * EVENTS_PER_ID
    days = np.datetime64("2016-01-04") + rng.integers(0, 7 * weeks, events)
    animals = rng.permutation(events) % ids
    rows = (f"device-{animal:x},{day}\n" for animal, day in zip(animals, days, strict=True))
    path.write_text("id,date\n" + "".join(rows))


def measure(path: Path) -> tuple[float, float]:
    """The best CPU seconds of three readings, and the peak megabytes of another."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read_histories(path, period_length="7d", occasion_length="1d")
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read_histories(path, period_length="7d", occasion_length="1d")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def main() -> None:
    print(f"{'ids':>7} {'weeks':>6} {'events':>8} {'CPU s':>7} {'ratio':>6} {'MB':>6} {'ratio':>6}")
    base = None
    with tempfile.TemporaryDirectory() as folder:
        for ids, weeks in ((9_000, 76), (90_000, 76), (9_000, 760)):
            write_log(path := Path(folder, "log.csv"), ids, weeks)
            seconds, memory = measure(path)
            base = base or (seconds, memory)
            print(
                f"{ids:7,} {weeks:6} {ids * EVENTS_PER_ID:8,} {seconds:7.2f} "
                f"{seconds / base[0]:6.1f} {memory:6.1f} {memory / base[1]:6.1f}"
            )


if __name__ == "__main__":
    main()
