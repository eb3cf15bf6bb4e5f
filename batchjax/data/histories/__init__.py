"""Capture histories, and the readers of their layouts."""

from batchjax.data.histories.captures import NOT_SAMPLED, HistoryData

__all__ = ["NOT_SAMPLED", "HistoryData"]
