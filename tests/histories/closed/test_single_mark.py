"""A closed population from totals."""

import io

import numpy as np
import pytest
from scipy import stats

import batchjax as bj
from batchjax.data.single_mark.read import read_closed
from batchjax.report.plots import kinds

CAUGHT, RECAPTURED, RETURNED = np.array([[40, 52, 47, 60], [0, 6, 11, 19], [36, 45, 47, 0]])
AT_LARGE, LOST = np.array([[0, 36, 75, 111], [0, 4, 11, 11]])
TABLE = "n,m,R\n40,NA,36\n52,6,45\n47,11,47\n60,19,NA\n"


def closed(text, **options):
    return bj.closed(io.StringIO(text), **options)


def by_model(text, **options):
    return closed(text, **options).estimates.set_index("model")


def test_the_likelihood_is_hypergeometric_in_the_animals_left():
    fit, sizes = closed(TABLE), np.arange(170, 2000)
    loglik = stats.hypergeom.logpmf(RECAPTURED, sizes[:, None] - LOST, AT_LARGE, CAUGHT).sum(axis=1)
    inside, best = sizes[loglik > fit.loglik - 1.9207294], fit.estimates.iloc[-1]
    assert fit.loglik == pytest.approx(loglik.max(), abs=1e-4)
    assert round(best["estimate"]) == sizes[loglik.argmax()]
    assert (np.ceil(best["lower"]), np.floor(best["upper"])) == (inside[0], inside[-1])
    bend = np.diff(loglik[loglik.argmax() - 1 :][:3], 2).item()
    assert best["se"] == pytest.approx((-bend) ** -0.5, rel=0.01)


def test_the_classical_estimates():
    found, exposure = by_model(TABLE), CAUGHT @ AT_LARGE
    assert found["estimate"][:2].tolist() == pytest.approx([exposure / 36, exposure / 37])
    lower, upper = found.loc["Schnabel", ["lower", "upper"]]
    tails = stats.poisson.cdf(36, exposure / lower), stats.poisson.sf(35, exposure / upper)
    assert tails == pytest.approx((0.025, 0.025))
    root = np.sqrt(CAUGHT)
    slope = np.linalg.lstsq((AT_LARGE * root)[:, None], RECAPTURED / root)[0].item()
    assert found.loc["Schumacher-Eschmeyer", "estimate"] == pytest.approx(1 / slope)


def test_the_sunfish(shared):
    found = bj.closed(shared / "data" / "sunfish.csv").estimates.set_index("model")
    assert found.loc["Schnabel", "estimate"] == pytest.approx(447.5)
    assert round(found.loc["Chapman", "estimate"]) == 430
    assert found.loc["Schumacher-Eschmeyer", ["estimate", "lower", "upper"]].map(
        round
    ).tolist() == [423, 300, 719]


def test_intervals_cover_with_heavy_losses():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        marked, unmarked, rows = 0, 600, []
        for _ in range(6):
            old, new = rng.binomial([marked, unmarked], 0.2)
            kept = rng.binomial(old + new, 0.6)
            marked, unmarked = marked - old + kept, unmarked - new
            rows.append([old + new, old, kept])
        fit = bj.closed(dict(zip("nmR", np.transpose(rows), strict=True)))
        covered.append((fit.estimates["lower"] < 600) & (fit.estimates["upper"] > 600))
    assert np.mean(covered, axis=0)[-1] > 0.89 and np.mean(covered, axis=0)[0] < 0.6
    assert "Only the likelihood allows for that" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    "text",
    [
        "t,caught,recaps,retmarks\n2,52,6,45\n1,40,0,36\n3,47,11,47\n4,60,19,0\n",
        "Ct,Rt,Mt\n40,0,0\n52,6,36\n47,11,75\n60,19,111\n",
        "n,m,R,M\n40,,36,\n52,6,45,36\n47,11,47,75\n60,19,,111\n",
        "Lake\nNumber caught (n);Recaptures;Newly marked\n40;0;36\n52;6;39\n47;11;36\n60;19;-\n",
        "caught recaptured removed\n40 0 4\n52 6 7\n47 11 0\n60 19 0\n",
    ],
)
def test_usual_headings(text):
    assert by_model(text)["estimate"].tolist() == pytest.approx(
        by_model(TABLE)["estimate"].tolist()
    )


def test_named_columns_and_groups():
    rows = [f"{lake},{row}" for lake in "ab" for row in TABLE.split()[1:]]
    text = "\n".join(["lake,x,y,z", *rows, "c,5,0,5", "c,6,0,6"])
    fit = closed(text, columns="caught=x,recaptured=y,returned=z", groups="lake")
    assert fit.estimates["estimate"][:8].tolist() == pytest.approx(
        by_model(TABLE)["estimate"].tolist() * 2
    )
    assert fit.estimates["status"].iloc[-1] == "unidentified" and "Group c" in fit.warnings[0]


def test_when_every_animal_has_been_seen():
    best = by_model("n,m\n20,0\n20,20\n20,20\n").loc["Likelihood"]
    assert (best["estimate"], best["status"]) == (20, "boundary") and best["upper"] < 21


def test_a_very_large_population():
    best = by_model("n,m\n1000000,0\n1000000,1000\n").loc["Likelihood"]
    assert best["estimate"] == pytest.approx(1e9, rel=1e-4) and best["status"] == "ok"


def test_the_plot_and_the_saved_result(tmp_path):
    fit = closed(TABLE)
    points = fit.plot("marks").axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, np.column_stack([AT_LARGE, RECAPTURED / CAUGHT]))
    fit.save(tmp_path)
    assert bj.load(tmp_path).to_json() == fit.to_json() and "profile" in kinds(fit)
    assert "Schnabel, Z. E." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE.replace("52,6", "52,37"), {}, "line 3, column 2: 37 were recaptured, but only 36"),
        (TABLE.replace("6,45", "6,53"), {}, "line 3, column 3: 53 were returned, but only 52"),
        (TABLE.replace("47,11", "47,NA"), {}, "line 4, column 2: this count is needed"),
        ("n,m,R,M\n40,0,36,0\n52,6,45,40\n", {}, "line 3, column 4: '40' is not the number"),
        ("caught,recaps,marked\n40,0,36\n52,6,45\n", {}, "'marked' could count"),
        ("n,m\n40,0\n", {}, "at least 2"),
        (TABLE, {"model": "Mh"}, "model needs capture histories"),
        (TABLE, {"bootstrap": 200}, "bootstrap needs capture histories"),
        (TABLE, {"occasion_length": "1d"}, "is for capture histories"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(bj.InputError, match=message):
        closed(text, **options)


def test_no_recapture_gives_no_estimate():
    with pytest.raises(bj.EstimationError, match="No marked animal was recaught"):
        closed("n,m\n40,0\n50,0\n")


@pytest.mark.parametrize(
    "text",
    [
        "l,m,n\n1,1,0\n0,1,1\n1,0,0\n",
        "ch,n,m\n110,3,21.5\n011,2,19\n100,4,20\n",
        "t1,t2,t3,captured,recaptures\n1,1,0,2,1\n0,1,1,2,1\n1,0,0,1,0\n",
    ],
)
def test_histories_under_such_headings_are_still_histories(text):
    assert isinstance(read_closed(io.StringIO(text)), bj.HistoryData)
