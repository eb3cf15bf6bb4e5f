"""Studies for the batch-mark tests. They share a few shapes, since each shape is compiled."""

import numpy as np

import batchjax as bj
from batchjax.batch.simulate import draw_recaptures

TABLE_1 = bj.BatchData([21, 22, 17, 6], [[0, 16, 9, 11], [0, 0, 15, 12], [0, 0, 0, 4], [0] * 4])
K = 11


def study(seed=0, released=60, phi=0.7, p=0.35, **details):
    """A study of ``K`` occasions in which each catch holds 20 more unmarked than were marked."""
    releases = np.broadcast_to(released, K)
    recaptures = draw_recaptures(np.random.default_rng(seed), releases, phi, p).astype(float)
    return bj.BatchData(
        releases, recaptures, caught=releases + recaptures.sum(axis=0) + 20, **details
    )


def column(result, parameter, name="estimate"):
    table = result.estimates
    return table.loc[table["parameter"] == parameter, name].to_numpy()


def hessian_of(function, x, step=1e-4):
    """By central differences."""
    steps = step * np.eye(len(x))
    return np.array(
        [
            [
                function(x + a + b)
                - function(x + a - b)
                - function(x - a + b)
                + function(x - a - b)
                for b in steps
            ]
            for a in steps
        ]
    ) / (4 * step**2)
