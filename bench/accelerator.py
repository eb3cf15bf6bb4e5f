"""Check a GPU or TPU against the CPU, and time both: ``python -m bench.accelerator``.

It exits with status 1 if they disagree. ``--device cpu`` checks float32 on the CPU alone.
"""

import argparse
import sys
from functools import partial

import numpy as np

import batchjax as bj
from bench.timing import hardware, timed

# Occasions, animals in a cohort, and the options of the fit.
WORK = [
    (11, 60, {"bootstrap": 200}),
    (30, 2_000, {}),
    (30, 1_000_000, {}),
    (30, 1_000_000, {"phi": "~time", "p": "~time"}),
]
# The largest difference in an estimate, in standard errors, and in a standard error, as a share.
ALLOWED = {"float64": 1e-4, "float32": 1e-2}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="by default, the first accelerator that JAX finds")
    found = bj.devices()["device"]
    device = parser.parse_args().device or next((x[:3] for x in found if x[:3] != "cpu"), None)
    if device is None:
        sys.exit("JAX finds no GPU or TPU. Install the cuda or tpu extra, or pass --device cpu.")
    print(hardware(), bj.devices().to_string(index=False), sep="\n")
    agree = True
    for occasions, releases, options in WORK:
        data = bj.simulate("batch", releases=releases, occasions=occasions, phi=0.8, p=0.3).data
        cpu = timed(partial(bj.fit, data, device="cpu", **options), 2)
        for precision in ["float32"] + ["float64"] * (device[:3] == "gpu"):
            own = timed(partial(bj.fit, data, device=device, precision=precision, **options), 2)
            a, b = cpu.result.estimates, own.result.estimates
            shift = np.nanmax(np.abs(b["estimate"] - a["estimate"]) / a["se"])
            scale = np.nanmax(np.abs(b["se"] / a["se"] - 1))
            good = own.result.converged and a["status"].equals(b["status"])
            good = good and max(shift, scale) < ALLOWED[precision]
            agree &= good
            print(
                f"{occasions} x {releases:,} {options} {precision}: "
                f"{'agrees' if good else 'DIFFERS'}; "
                f"estimates by {shift:.1e} se, se by {scale:.1e}; warm {own.warm:.3f} s "
                f"(first {own.first:.1f} s), {cpu.warm / own.warm:.2f} times the CPU's speed",
                flush=True,
            )
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())
