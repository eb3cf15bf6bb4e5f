"""The errors that batchjax raises on purpose."""


class BatchjaxError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(BatchjaxError, ValueError):
    """Bad data or options. The message names the place and the cause. Exit status 2."""


class EstimationError(BatchjaxError, RuntimeError):
    """No trustworthy estimate can be reached. The message says why. Exit status 3."""
