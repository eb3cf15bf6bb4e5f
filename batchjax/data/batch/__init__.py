"""Batch-mark counts and their readers."""

from batchjax.data.batch.counts import BatchData, Counts, MarkCounts
from batchjax.data.batch.marks import MarkData

Batches = BatchData | MarkData

__all__ = ["BatchData", "Batches", "Counts", "MarkCounts", "MarkData"]
