"""Redraw the manual's plots, from the commands that it shows: ``python docs/figures.py``."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent
COMMANDS = {
    "residuals.png": "fit examples/data/pond.csv --per 7",
    "estimates.png": "fit examples/data/pond.csv --per 7 --p ~(1|time)",
    "run.png": "petersen examples/data/smolts.csv --p ~log(flow)+(1|time)",
}

for name, command in COMMANDS.items():
    with tempfile.TemporaryDirectory() as out:
        arguments = [sys.executable, "-m", "batchjax", *command.split(), "--out", out]
        subprocess.run(arguments, cwd=DOCS.parent, check=True, capture_output=True)
        shutil.copy(Path(out, name), DOCS / "images")
