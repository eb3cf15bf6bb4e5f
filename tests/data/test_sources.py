import gzip
import subprocess
import sys

import numpy as np
import pytest

from batchjax import InputError
from batchjax.data import limits
from batchjax.data.batch.read import read_batch
from batchjax.data.histories.read import read_histories

TEXT = "21,16,9\n,22,15\n,,17\n"


def test_standard_input_is_read_without_jax_or_pandas():
    code = (
        "import sys, batchjax as bj, batchjax.data.covariates, batchjax.data.times\n"
        "bj.read_histories\n"
        "print(bj.read_batch('-').describe())\n"
        "print(sorted({'jax', 'pandas', 'scipy'} & set(sys.modules)))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], input=TEXT.encode("utf-16"), capture_output=True
    )
    lines = run.stdout.decode().splitlines()
    assert (
        lines[0] == "Read standard input: triangle layout, 3 occasions, 60 marked, 40 recaptures."
    )
    assert lines[-1] == "[]"


def test_gzip(write):
    assert read_batch(write(gzip.compress(TEXT.encode()))) == read_batch(write(TEXT))


def test_one_stray_byte_does_not_split_a_group(write):
    raw = (
        "ch,group\n01,Rhône é\n11,Rhône é\n".encode() + "10,Rhô".encode("cp1252") + "ne é".encode()
    )
    assert read_histories(write(raw)).groups == ("Rhône é",)


def test_things_that_are_not_tables(tmp_path, write):
    for source, message in [
        (tmp_path / "absent.csv", "absent.csv: there is no such file"),
        (tmp_path, "cannot be read"),
        (write(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "a.png"), "neither text nor"),
        (3.5, "Cannot read data from a float"),
        (np.zeros((2, 2, 2)), "2 dimensions"),
    ]:
        with pytest.raises(InputError, match=message):
            read_batch(source)


def test_limits_are_checked_before_allocating(write):
    with (path := write("")).open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="500,000,001 bytes are more than the limit"):
        read_batch(path)
    long = "release,occasion,count\n" + "".join(f"{j},{j},5\n" for j in range(1, 6001))
    with pytest.raises(InputError, match="6,000 occasions are more than the limit of 5,000"):
        read_batch(write(long))
    with pytest.raises(InputError, match="cells are more than the limit"):
        read_batch(write("x," * 50_000 + "\n" + "1,1\n" * 5000))
    with pytest.raises(InputError, match="occasions are more than the limit of 20,000"):
        read_histories(write("ch\n1\n10\n"), occasions=10**9)
