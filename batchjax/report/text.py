"""A result as plain text."""

from batchjax.inference.result import Result
from batchjax.report.labels import printable
from batchjax.report.tables import number, phrase, plain_table


def summary(result: Result, *, warnings: bool = True) -> str:
    """What was read, the model, the estimates, the key tables and the warnings."""
    blocks = [] if result.data is None else [printable(result.data.describe(), lines=True)]
    facts = {"Method": result.method, "Model": phrase(result.model)}
    if result.loglik is not None:
        facts["Log-likelihood"] = number(result.loglik, 4)
    if result.aic is not None:
        facts["AIC"] = number(result.aic, 2)
    facts["Converged"] = phrase(result.converged)
    blocks.append("\n".join(f"{name}: {value}" for name, value in facts.items()))
    blocks.append(plain_table(result.estimates))
    for name in ("models", "tests", "goodness", "predictions"):
        if name in result.tables:
            blocks.append(f"{name.capitalize()}\n{plain_table(result.tables[name])}")
    if warnings and result.warnings:
        blocks.append("\n".join(f"warning: {printable(text)}" for text in result.warnings))
    return "\n\n".join(blocks)
