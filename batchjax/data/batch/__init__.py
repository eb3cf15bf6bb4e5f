"""Batch-mark counts, and the readers of their layouts."""

from batchjax.data.batch.counts import BatchData, Counts

__all__ = ["BatchData", "Counts"]
