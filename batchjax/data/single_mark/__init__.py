"""Totals of a closed population's samples, where all marks are alike."""

from batchjax.data.single_mark.counts import Samples, SingleMarkData

__all__ = ["Samples", "SingleMarkData"]
