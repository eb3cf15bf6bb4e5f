"""The paragraph on the method, for a paper or a report, with its references."""

from batchjax.inference.result import Result


def describe_method(result: Result) -> tuple[str, list[str]]:
    return f"Estimates were made with batchjax, by the method '{result.method}'.", []
