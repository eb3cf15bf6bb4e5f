"""Counts of a migrating run, and their reader."""

from batchjax.data.runs.counts import RunData

__all__ = ["RunData"]
