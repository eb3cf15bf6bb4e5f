from html.parser import HTMLParser

import pandas as pd
import pytest

import batchjax as bj
from batchjax.report.html import fragment, page
from tests.report.samples import HOSTILE, batch_result, small_result


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts += [data.strip()] if data.strip() else []

    def __contains__(self, words):
        return words in " ".join(self.texts)


def test_the_report_has_every_part_and_stands_alone():
    result = batch_result()
    report = Parsed(page(result, {"estimates": b"png"}))
    assert report.addresses == ["data:image/png;base64,cG5n"]
    assert not report.tags & {"script", "link", "iframe"}
    first_release = " ".join(f"{count:.0f}" for count in result.data.recaptures[0, 1:])
    for words in (
        result.data.describe(),
        "phi~time",
        "p - 0.3000 0.0200 0.2600 0.3400 ok",
        "Goodness of fit",
        "phi at occasion 2 is on the boundary",
        f"1 80 {first_release}",
        "lattice_error 1e-12",
    ):
        assert words in report
    assert "did not converge" not in report


def test_histories_are_tallied_by_occasion():
    data = bj.HistoryData([[1, 0, 1], [0, 1, 1], [0, 0, 1]], [5, 3, 2])
    assert "1 5 5 2 3 3 3 10 2" in Parsed(page(small_result(data=data), {}))


@pytest.mark.parametrize("render", [fragment, lambda result: page(result, {})])
def test_labels_stay_text(render):
    script = HOSTILE[0]
    result = batch_result(
        groups=HOSTILE,
        analysis=script,
        method=script,
        converged=False,
        warnings=(script,),
        model={script: script},
        diagnostics={script: {script: [script]}},
        tables={script: pd.DataFrame({script: [script]}, index=[script])},
    )
    parsed = Parsed(render(result))
    assert "script" not in parsed.tags
    assert script in parsed.texts
    assert "did not converge" in parsed


def test_a_notebook_gets_a_fragment_of_bounded_length():
    result = batch_result(70)
    parsed = Parsed(result._repr_html_())
    assert not parsed.tags & {"html", "body"}
    assert f"The first 100 of {len(result.estimates)} rows" in parsed
