import io
import re
from pathlib import Path

from batchjax.data import limits
from batchjax.data.batch.read import read_batch
from batchjax.data.covariates import align
from batchjax.data.histories.read import read_histories

PAGE = (Path(__file__).parents[2] / "docs" / "data-formats.md").read_text(encoding="utf-8")


def test_each_sample_reads_as_its_layout():
    described, *samples, covariates = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)
    visits, recaptures = (io.StringIO(samples.pop(4)) for _ in range(2))
    assert read_batch(recaptures, visits=visits).recaptures[0].tolist() == [0, 16, 9]
    batches = [read_batch(io.StringIO(text)) for text in samples[:4]]
    histories = [read_histories(io.StringIO(text)) for text in samples[4:]]
    assert [data.layout for data in batches] == ["triangle", "square", "long", "marks"]
    assert [data.layout for data in histories] == ["columns", "ch", "inp", "events"]
    assert list(align(io.StringIO(covariates), batches[0])) == ["temperature", "weather"]
    blanked = read_batch(io.StringIO(samples[0].replace(",9,", ",,")))
    assert blanked.describe().replace("the stream", "loach.csv") == described.strip()


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"\| ([\d,]+)(?: bytes)? \|", PAGE.split("## Limits")[1])
    real = [f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_")]
    assert sorted(stated) == sorted(real)
