"""Long studies of long-lived animals: ``python -m bench.long_lived [CHECKOUT]``.

With the folder of another version, that is timed too, in the same run.
"""

import sys
from pathlib import Path

from batchjax.sizes import format_size
from bench.timing import hardware, in_fresh_process

STUDIES = [
    *({"occasions": k, "phi": 0.99, "p": 0.05, "releases": 1000} for k in (50, 100, 200)),
    {"occasions": 365, "phi": 0.995, "p": 0.02, "releases": 200},
]
FIT = """
import sys, time
sys.path[:0] = {paths!r}
import batchjax as bj
data, seconds = bj.simulate("batch", **{settings!r}).data, []
for _ in range(4):
    started = time.perf_counter()
    found["loglik"] = bj.fit(data).loglik
    seconds.append(time.perf_counter() - started)
found["warm"] = sorted(seconds[1:])[1]
"""

if __name__ == "__main__":
    other = [
        str(Path(folder, part).resolve()) for folder in sys.argv[1:2] for part in ("", "kernels")
    ]
    print(f"{hardware()}\n| Study | Warm | Peak memory | Times faster |\n|" + " --- |" * 4)
    for settings in STUDIES:
        ours, ratio = in_fresh_process(FIT.format(paths=[], settings=settings)), ""
        if other:
            theirs = in_fresh_process(FIT.format(paths=other, settings=settings))
            assert abs(ours["loglik"] - theirs["loglik"]) < 1e-6
            ratio = f"{theirs['warm'] / ours['warm']:.1f}"
        print(
            f"| {settings} | {ours['warm']:.2f} s | {format_size(ours['peak'])} | {ratio} |",
            flush=True,
        )
