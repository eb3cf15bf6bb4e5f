"""Host devices that pass for accelerators, and a log of where each program's results really lie."""

import json
import os
import subprocess
import sys
from pathlib import Path

_SETUP = """
import json, jax, numpy as np
import batchjax as bj
from batchjax.inference import devices
host, *mocks = jax.local_devices()
devices.platform_of = lambda device: {platform!r} if device in mocks else "cpu"
known = {{"cpu": [host] * {has_cpu}, {platform!r}: mocks, None: mocks}}
devices.found_devices = lambda platform: known.get(platform, [])
from batchjax.inference import compiled
call, log = compiled.Program.__call__, set()

def logged(self, *arguments, **named):
    found = call(self, *arguments, **named)
    for x in jax.tree.leaves(found):
        if x.dtype.kind in "fc":
            log.update((devices.platform_of(d), len(x.devices()), x.dtype.name) for d in
            x.devices())
    return found

compiled.Program.__call__ = logged

def show(name, result, **more):
    where = [result.provenance["device"], result.provenance["precision"]]
    notes = [x for x in result.warnings if "float" in x]
    print(json.dumps([name, dict(recorded=where, ran=sorted(log), notes=notes, **more)]))
    log.clear()
"""


def on_mock(platform, script, count=1, has_cpu=True):
    """What the script shows, by name, on a machine with ``count`` such devices."""
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={count + 1}"}
    code = _SETUP.format(platform=platform, has_cpu=has_cpu) + script
    command, root = [sys.executable, "-c", code], Path(__file__).parents[1]
    output = subprocess.check_output(command, env=os.environ | flags, cwd=root, timeout=600)
    return dict(map(json.loads, output.splitlines()))
