import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

import batchjax as bj
from batchjax.inference.result import estimate_table
from batchjax.report.plots import kinds
from tests.report.samples import HOSTILE, batch_result, row, small_result


def marked(axes, marker):
    lines = [line for line in axes.lines if line.get_marker() == marker]
    return [tuple(point) for line in lines for point in line.get_xydata().tolist()]


def key(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_points_and_bars_are_the_estimates():
    result = batch_result()
    (axes,) = result.plot("abundance").axes
    table = result.estimates.query("parameter == 'N'")
    assert marked(axes, "o") == list(zip(table.occasion, table.estimate, strict=True))
    bars = np.array(axes.collections[0].get_segments())
    np.testing.assert_array_equal(bars[:, :, 1], table[["lower", "upper"]])


def test_fixed_boundary_and_unidentified_estimates_look_different():
    (axes,) = batch_result().plot("survival").axes
    assert (marked(axes, "s"), marked(axes, "D")) == ([(1, 0.9)], [(2, 1.0)])
    assert [x for x, _ in marked(axes, "x")] == [5]
    assert set(key(axes)) == {"fixed", "on the boundary", "not estimable"}


def test_a_vast_interval_is_cut_and_says_so():
    rows = [row("N", 1, 100, 10), row("N", 2, 120, 10, upper=1e9)]
    (axes,) = small_result(estimates=estimate_table(rows)).plot().axes
    assert axes.get_ylim()[1] < 1000
    assert key(axes) == ["interval runs on"]


def test_models_without_occasions_stand_side_by_side():
    rows = [row("N", None, 75, 3, model="M0"), row("N", None, 90, 9, model="Mh")]
    (axes,) = small_result(estimates=estimate_table(rows)).plot().axes
    assert [text.get_text() for text in axes.get_yticklabels()] == ["M0", "Mh"]
    assert marked(axes, "o") == [(75, 0), (90, 1)]


def test_checks_of_fit_show_the_table():
    result = batch_result()
    table = result.tables["expected"]
    points = marked(result.plot("expected").axes[0], "o")
    np.testing.assert_array_equal(points, table[["expected", "observed"]])
    grid = result.plot("residuals").axes[1].images[0].get_array()
    np.testing.assert_array_equal(grid[table.cohort - 1, table.occasion - 1], table.residual)


def test_a_profile_is_shaded_over_its_own_interval():
    (axes,) = batch_result().plot("profile").axes
    (band,) = axes.patches
    assert (band.get_x(), band.get_x() + band.get_width()) == pytest.approx((0.26, 0.34))
    x, y = axes.lines[1].get_data()
    np.testing.assert_allclose(y, -((50 * x - 15) ** 2) / 2, atol=1e-6)


def test_models_are_drawn_by_the_criterion_that_ranked_them():
    table = pd.DataFrame({"model": ["a", "b"], "aic": [10, 11], "qaic": [8, 5], "delta": [3, 0]})
    (axes,) = small_result(tables={"models": table}).plot().axes
    assert axes.get_xlabel().startswith("QAIC")
    assert [text.get_text() for text in axes.get_yticklabels()] == ["b", "a"]


@pytest.mark.filterwarnings("error")
def test_labels_are_drawn_as_text():
    with matplotlib.rc_context({"text.usetex": True}):
        figure = batch_result(groups=(*HOSTILE, "池")).plot("abundance")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert len(key(figure.axes[0])) == len(HOSTILE) + 1
    assert not any(is_math_text(t.get_text()) or t.get_usetex() for t in figure.findobj(Text))


@pytest.mark.filterwarnings("error")
def test_many_occasions_and_groups_fit_the_figure():
    result = batch_result(45, groups=tuple(f"site {i}" for i in range(14)))
    figure = result.plot()
    figure.draw_without_rendering()
    assert all(len(key(axes)) <= 9 for axes in figure.axes[:2])
    assert "8 of 14 groups" in result.plot("alive").get_supxlabel()


def test_a_failed_fit_says_so_on_the_plot():
    assert "Not converged" in batch_result(converged=False).plot("survival").get_suptitle()


def test_an_absent_plot_names_the_others():
    assert kinds(small_result()) == []
    with pytest.raises(bj.InputError, match="nothing to plot"):
        small_result().plot()
    with pytest.raises(bj.InputError, match=r"It has: estimates, abundance, survival$"):
        batch_result(tables={}).plot("profile")
