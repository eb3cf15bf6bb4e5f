import pandas as pd
import pytest

from batchjax.inference.result import estimate_table
from batchjax.report.tables import cells, plain_table
from tests.report.samples import HOSTILE, batch_result, row, small_result


def test_a_summary_starts_with_what_was_read_and_leaves_out_long_tables():
    result = batch_result()
    text = result.summary()
    assert text.startswith(result.data.describe())
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert "p - 0.3000 0.0200 0.2600 0.3400 ok" in lines
    assert "phi 1 0.9000 - - - fixed" in lines
    assert "phi 5 - - - - unidentified" in lines
    assert "pearson 51.20 48" in lines
    assert lines[-1] == "warning: phi at occasion 2 is on the boundary"
    assert "residual" not in text


def test_many_data_sets_start_with_what_was_read_too():
    read = {f"pond {i}": f"{i} marked" for i in range(12)}
    lines = small_result(analysis="fit_many", diagnostics={"read": read}).summary().splitlines()
    assert (lines[0], lines[10]) == ("pond 0: 0 marked", "... and 2 more data sets")


def test_a_pseudo_likelihood_is_called_one():
    text = batch_result(method="huggins", aic=None, tables={}).summary()
    assert "Pseudo-log-likelihood" in text
    assert "AIC" not in text


def test_tables_stand_in_for_absent_estimates():
    tables = {"plan": pd.DataFrame({"cohort": range(130)})}
    text = small_result(estimates=estimate_table([]), tables=tables).summary()
    assert "Plan\ncohort" in text
    assert "30 more rows" in text


@pytest.mark.parametrize(
    ("estimate", "se", "shown"),
    [
        (0.60419, 0.02608, ["0.6042", "0.0261"]),
        (0.6, 0.0000213, ["0.60000", "2.13e-05"]),
        (3e-6, 1e-6, ["3.00e-06", "1.00e-06"]),
        (1234567.89, 321.04, ["1234567.9", "321.0"]),
        (250.0, 0.02, ["250.0", "0.0200"]),
    ],
)
def test_rounding_never_hides_a_number(estimate, se, shown):
    assert cells(estimate_table([row("N", 1, estimate, se)])).rows[0][2:4] == shown


def test_an_interval_close_to_one_is_not_rounded_to_one():
    (line,) = cells(estimate_table([row("phi", 1, 0.99997, 0.000004)])).rows
    assert line[2:6] == ["0.999970", "4.00e-06", "0.999962", "0.999978"]


def test_labels_cannot_drive_the_terminal():
    text = batch_result(groups=(*HOSTILE, "two\nlines"), warnings=(HOSTILE[-1],)).summary()
    assert "\x1b" not in text
    assert "\u202e" not in text
    assert r"[red]\x1b[2J\u202e" in text
    assert r"two\nlines" in text


def test_wide_letters_keep_columns_aligned():
    lines = plain_table(pd.DataFrame({"site": ["池池", "pond"], "n": [1, 2]})).splitlines()
    assert lines[2:] == ["池池  1", "pond  2"]
