"""Random studies, sparse ones above all, written in random styles and read back."""

import io
import random

import numpy as np
import pytest

from batchjax import BatchData, InputError
from batchjax.data.batch.read import read_batch
from batchjax.data.histories.read import read_histories


def study(rng):
    k, most = rng.randint(3, 12), rng.choice([4, 12, 900])
    chance = rng.choice([0.05, 0.3, 0.9])
    counts = np.zeros((k, k), int)
    for i in range(k - rng.randint(0, 1)):
        counts[i, i] = marked = rng.randint(1, most)
        counts[i, i + 1 :] = [
            rng.randint(0, marked) * (rng.random() < chance) for _ in range(i + 1, k)
        ]
    return counts


def headings(rng, k):
    return rng.choice(
        [
            [str(j + 1) for j in range(k)],
            [f"t{j + 1}" for j in range(k)],
            [f"Occasion_{j + 1}" for j in range(k)],
            [str(2001 + j) for j in range(k)],
            [f"2020-05-{j + 1:02}" for j in range(k)],
        ]
    )


def triangle(rng, counts):
    k, left = len(counts), rng.choice(["", "0", "-", "NA"])
    header, labels = rng.random() < 0.7, rng.choice([(), (0,), (1,), (0, 1)])
    zero = rng.choice(["0", "0", ""]) if header and counts[-1, -1] else "0"
    rows = [
        [(str(i + 1), f"Colour{'abcdefghijkl'[i]}")[c] for c in labels]
        + [left] * i
        + [str(n) if n else zero for n in row[i:]]
        for i, row in enumerate(counts.tolist())
    ]
    names = rng.choice([("release", "colour"), ("", ""), ("Nr", "Farbe")])
    return [[names[c] for c in labels] + headings(rng, k)] * header + rows, None


def square(rng, counts):
    k = len(counts)
    counts[-1, -1], counts[0, 1] = 0, 1
    caught = counts.sum(axis=0) + [rng.randint(3, 9) for _ in range(k)]
    rows = [caught.tolist()] + [[counts[i, i], *np.triu(counts, 1)[i, 1:]] for i in range(k - 1)]
    return [headings(rng, k)] * rng.randint(0, 1) + [list(map(str, row)) for row in rows], caught


def long(rng, counts):
    names = headings(rng, len(counts))
    rows = [[names[i], names[j], str(counts[i, j])] for i, j in np.argwhere(np.triu(counts + 1))]
    rng.shuffle(rows)
    return [["release", "occasion", "count"], *rows], None


def written(rng, rows):
    full = all(all(row) for row in rows)
    delimiter = rng.choice([",", ";", "\t", ", ", *[" "] * full])
    title = rng.choice(["", "", "Loach study 2019\n", "Lake Eyre, north shore\n\n"])
    return title + "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("layout", [triangle, square, long])
def test_a_written_study_reads_back(layout):
    for seed in range(200):
        rng = random.Random(seed)
        counts = study(rng)
        rows, caught = layout(rng, counts)
        text = written(rng, rows)
        data = read_batch(io.StringIO(text))
        times = np.arange(len(counts)) if "2020-05-01" in text else None
        assert data == BatchData(counts.diagonal(), counts, caught=caught, times=times), text


def test_written_histories_read_back():
    for seed in range(200):
        rng = random.Random(seed)
        k, n = rng.randint(2, 12), rng.randint(3, 9)
        matrix = [[int(rng.random() < 0.4) for _ in range(k)] for _ in range(n)]
        for row in matrix:
            row[rng.randrange(k)] = 1
        strings, header = rng.random() < 0.4, rng.random() < 0.7
        ids, freq = (header and rng.random() < 0.5 for _ in range(2))
        counts = [rng.randint(1, 3) if freq else 1 for _ in matrix]
        rows = [["id"] * ids + (["ch"] if strings else headings(rng, k)) + ["freq"] * freq] * header
        for i, row in enumerate(matrix):
            cells = ["".join(map(str, row))] if strings else list(map(str, row))
            rows.append([str(i + 1)] * ids + cells + [str(counts[i])] * freq)
        text = written(rng, rows)
        data = read_histories(io.StringIO(text))
        assert (data.histories.tolist(), data.freq.tolist()) == (matrix, counts), text


def test_damaged_files_never_crash_a_reader():
    junk = ["", "x", "NA", "-", "1e99", "-1", "0.5", '"', "total", "caught", "marked", "group"]
    junk += ["2020-01-01", "1/2/03", "id", "date", "ch", "freq", "release", "0", "1", "011", ";"]
    outcomes = set()
    for seed in range(300):
        rng = random.Random(seed)
        counts = study(rng)[:4, :4]
        rows, _ = rng.choice([triangle, square, long])(rng, np.sign(counts) if seed % 2 else counts)
        for _ in range(rng.randint(1, 5)):
            row = rng.choice(rows[: rng.choice([1, 99])])
            at = rng.randint(0, len(row))
            row[at : at + rng.randint(0, 2)] = rng.choices(junk, k=rng.randint(0, 2))
        text = written(rng, rows[: rng.choice([1, 2, 99, 99, 99])])
        for reader in (read_batch, read_histories):
            try:
                outcomes.add(bool(reader(io.StringIO(text)).describe()))
            except InputError:
                outcomes.add(False)
    assert outcomes == {True, False}
