import ast
import re
from pathlib import Path

import pytest

from batchjax.report import methods
from batchjax.report.methods import describe_method
from batchjax.report.references import REFERENCES, cited
from tests.report.samples import batch_result, small_result


@pytest.mark.parametrize(
    ("analysis", "method", "model", "words", "authors"),
    [
        ("fit", "exact", {"phi": "~time"}, "~time for survival", "Cowen"),
        ("fit", "huggins", {}, "sandwich", "Cowen Huggins"),
        ("fit", "hybrid", {"chat": 1.5}, "factor of 1.5", "Cowen Huggins"),
        ("fit", "exact", {"recruitment": "poisson", "unmarked": "returned"}, "returned", "Cowen"),
        ("fit", "exact", {"bayes": True, "chains": 3}, "3 chains", "Cowen"),
        ("compare", "exact", {"ranked_by": "qaic"}, "ranked by QAIC", "Cowen"),
        ("robust", "sequential", {"model": "Mh"}, "model Mh", "Pollock Rivest Yauck"),
        (
            "robust",
            "kendall",
            {"variance": "bootstrap", "bootstrap": 9},
            "9 rep",
            "Kendall Pollock Yauck",
        ),
        ("open", "jolly-seber", {}, "closed form", "Jolly Seber"),
        ("open", "popan", {"intervals": "profile"}, "profile likelihood", "Schwarz"),
        ("new", "other", {}, "by the method other", ""),
    ],
)
def test_the_paragraph_follows_the_analysis(analysis, method, model, words, authors):
    paragraph, works = describe_method(small_result(analysis=analysis, method=method, model=model))
    assert words in paragraph
    assert [work.split(",")[0] for work in works] == authors.split()


def test_it_claims_nothing_that_was_not_done():
    paragraph, _ = describe_method(batch_result(tables={}))
    assert not re.search("bootstrap|sandwich|profile|overdispersion|unmarked", paragraph)


def test_citations_and_references_match():
    tree = ast.parse(Path(methods.__file__).read_text(encoding="utf-8"))
    text = " ".join(str(node.value) for node in ast.walk(tree) if isinstance(node, ast.Constant))
    assert cited(text) == list(REFERENCES.values())
    citations = re.findall(r"(\w+(?: et al\.)?) \(?((?:19|20)\d\d)", text)
    assert citations
    for author, year in citations:
        assert any(name.endswith(f"{author} {year}") for name in REFERENCES), (author, year)


def test_each_reference_is_in_the_papers_or_their_bibliographies(shared):
    def letters(text):
        return re.sub(r"[^a-z]", "", text.lower())

    papers = letters("".join(path.read_text("utf-8") for path in (shared / "papers").iterdir()))
    for reference in REFERENCES.values():
        # These are of methods that the papers do not cover.
        if reference.startswith(("Wood, ", "Bonner, ", "Schnabel, ", "Schumacher, ")):
            continue
        title = reference.split("). ")[1].split(". ")[0]
        assert letters(title) in papers, reference
