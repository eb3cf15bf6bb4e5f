"""Seeded capture histories, simulated animal by animal."""

import numpy as np

import batchjax as bj


def open_rows(seed, animals=500, occasions=6, phi=0.75, p=0.5, loss=0.0, sizes=None):
    """The histories of all the animals, caught or not, and which were lost on capture.
    The number alive on each occasion is appended to ``sizes``."""
    rng = np.random.default_rng(seed)
    entry = np.maximum(rng.integers(-2, occasions, animals), 0)
    alive, lost = np.zeros(animals, bool), np.zeros(animals, bool)
    rows = np.zeros((animals, occasions), np.int8)
    for j in range(occasions):
        alive = (alive & ~lost & (rng.random(animals) < phi)) | (entry == j)
        rows[:, j] = alive & (rng.random(animals) < p)
        lost |= (rows[:, j] == 1) & (rng.random(animals) < loss)
        if sizes is not None:
            sizes.append(alive.sum())
    return rows, lost


def tallied(rows, lost=None):
    lost = np.zeros(len(rows)) if lost is None else lost
    both, freq = np.unique(np.column_stack([rows, lost]), axis=0, return_counts=True)
    return bj.HistoryData(both[:, :-1], freq, lost=both[:, -1])


def open_data(seed, **settings):
    return tallied(*open_rows(seed, **settings))


def closed_data(seed, animals=400, occasions=6, mean=-1.0, spread=0.8):
    rng = np.random.default_rng(seed)
    logits = rng.normal(mean, spread, (animals, 1)) + rng.normal(0, 0.2, occasions)
    return tallied(rng.random(logits.shape) < 1 / (1 + np.exp(-logits)))


def stacked(sets):
    """The data sets as groups of one, and each row's data set."""
    index = np.repeat(np.arange(len(sets)), [len(data.freq) for data in sets])
    rows, freq, lost = (
        np.concatenate([getattr(data, name) for data in sets])
        for name in ("histories", "freq", "lost")
    )
    return bj.HistoryData(rows, freq, lost=lost, group=[f"g{i}" for i in index]), index


def column(result, parameter, name="estimate", **labels):
    rows = result.estimates[result.estimates["parameter"] == parameter]
    for label, value in labels.items():
        rows = rows[rows[label] == value]
    return rows[name].to_numpy()
