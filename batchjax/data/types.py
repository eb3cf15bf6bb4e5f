"""Every kind of data that an analysis can be of."""

from batchjax.data.batch import Batches
from batchjax.data.histories import HistoryData
from batchjax.data.runs import RunData
from batchjax.data.single_mark import SingleMarkData

Data = Batches | HistoryData | RunData | SingleMarkData
