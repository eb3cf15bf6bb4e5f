"""Invented files, each with a fault that a real one showed. Most hold the same 60 animals."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import batchjax as bj
from batchjax.cli._app import run

CASES = Path(__file__).parent / "cases"
CJS, CLOSED = "open --model cjs", "closed --model M0"
BASE = {"phi": [0.8348], "p": [0.4412], "loglik": -84.540}
BATCH = {"phi": [0.5669], "p": [0.4347]}
WEEKLY = f"{CJS} --per 7"
RIVERS = "--groups location --p ~location --times 0,1.5,4.3,6.5,12.6,16.65,19.95"
EFFORT = "--covariates effort.csv --p '~offset(log(effort))' --p-link cloglog"


@pytest.fixture
def command(capsys, monkeypatch):
    monkeypatch.chdir(CASES)

    def call(file, arguments):
        name, *flags = shlex.split(arguments)
        status = run([name, str(file), *flags, "--json"])
        out, errors = capsys.readouterr()
        return status, json.loads(out) if out else None, errors

    return call


@pytest.mark.parametrize(
    ("file", "arguments", "right", "warning"),
    [
        ("base_histories.csv", CJS, BASE, None),
        ("base_histories.csv", CLOSED, {"N": [74.49]}, None),
        ("timevarying_columns_zero.csv", f"{CJS} --columns occasions=visit1:visit5", BASE, None),
        ("timevarying_columns_zero.csv", CJS, BASE, None),
        ("timevarying_columns_na.csv", CJS, BASE, None),
        ("log_row_id_dup.csv", f"{CLOSED} --columns id=tag", {"N": [74.49]}, None),
        ("log_row_id_tag.csv", WEEKLY, BASE, None),
        ("log_unknown_tags.csv", WEEKLY, BASE, "Left out 15 rows whose id is a placeholder"),
        ("no_effort_open_zero.csv", CJS, {"p": [0.272]}, r"1 occasion (visit3)"),
        ("no_effort_open_na.csv", CJS, {"phi": [0.875], "p": [0.417]}, None),
        ("batch_no_effort_zero.csv", "fit", {"phi": [0.717]}, "If nobody looked, write NA"),
        ("batch_no_effort_na.csv", "fit", {"phi": [0.571]}, None),
        ("occupancy.inp", CJS, {}, "22 of the 40 histories have no capture"),
        *(
            (f"log_{name}", WEEKLY, BASE, None)
            for name in ("plain.csv", "headings.csv", "neon.csv", "pit.csv", "mixed_separators.txt")
        ),
        *((f"log_{name}.csv", CJS, BASE, None) for name in ("event", "year", "sample_words")),
        ("secr_style.txt", CJS, BASE, None),
        ("log_annual.csv", f"{CJS} --occasion-length 1y", BASE, None),
        ("log_annual.csv", f"{CJS} --occasion-length 12mo --per 12 --start 2031-04-01", BASE, None),
        ("last_semicolon.inp", CJS, BASE, "has no semicolon"),
        ("loss_code_minus1.csv", CJS, BASE, "1 cell of -1 as a loss"),
        ("loss_code_2.txt", f"{CJS} --loss-code 2", {"phi": [0.8577], "p": [0.4352]}, None),
        ("sheet_with_side_table.csv", f"{CLOSED} --range A3:G63", {"N": [74.49]}, None),
        (
            "sheet_with_side_table.csv",
            f"{CLOSED} --columns 'occasions=Seen on visit 1:Seen on visit 5'",
            {"N": [74.49]},
            None,
        ),
        ("sheet_with_side_table.csv", CLOSED, {"N": [74.49]}, None),
        ("batch_right.csv", "fit", BATCH, None),
        ("batch_number_marked_column.csv", "fit --layout triangle", BATCH, None),
        ("batch_two_tables_b.csv", "fit --visits batch_two_tables_a.csv --per 7", BATCH, None),
        ("two_rivers.csv", f"{CJS} {RIVERS}", {"phi": [0.9160], "p": [0.5054, 0.5033]}, None),
        (
            "no_effort_open_zero.csv",
            f"{CJS} {EFFORT}",
            {"phi": [0.8714]},
            "no effort at occasion 3",
        ),
    ],
)
def test_a_file_gives_its_right_value(command, file, arguments, right, warning):
    status, result, errors = command(file, arguments)
    assert status == 0, errors
    for name, values in right.items():
        found = [row["estimate"] for row in result["estimates"] if row["parameter"] == name]
        found = found[:1] if name == "N" else found  # the second has its bias corrected
        digits = max(len(str(value).partition(".")[2]) for value in np.atleast_1d(values))
        assert (found or result[name]) == pytest.approx(values, abs=0.51 * 10**-digits)
    if warning:
        assert warning in errors and any(warning in each for each in result["warnings"])
    else:
        assert "warnings" not in result["data"]


@pytest.mark.parametrize(
    ("file", "arguments", "words"),
    [
        ("known_fate.inp", CJS, ["known-fate histories", "4 occasions", "--live"]),
        ("dead_recovery.inp", CLOSED, ["dead-recovery histories", "--live"]),
        ("log_row_id_dup.csv", CLOSED, ["'ID', 'tag' could each be the animal", "id=tag"]),
        ("loss_code_2.txt", CJS, ["line 21", "--loss-code"]),
        ("timevarying_ch.csv", f"{CJS} --phi ~stage", ["change within an animal", "Read time"]),
        ("batch_two_tables_b.csv", "fit", ["no numbers marked", "--visits"]),
        ("log_headings.csv", "fit", ["'Animal Id', 'Date captured'", "'batchjax open'"]),
        ("batch_right.csv", CJS, ["'release', '2031'", "--columns", "'batchjax fit'"]),
        ("log_pit.csv", f"{CJS} --columns id=Tag", ["names 'Tag' for id", "'PIT', 'Date'"]),
    ],
)
def test_a_refusal_says_what_would_settle_it(command, file, arguments, words):
    status, _, errors = command(file, arguments)
    assert status == 2
    assert [word for word in words if word not in errors] == [], errors


@pytest.mark.parametrize("file", sorted(path.name for path in CASES.iterdir()))
def test_no_refusal_names_a_command_that_refuses_too(file):
    readers = {"'batchjax fit'": bj.read_batch, "'batchjax open'": bj.read_histories}
    errors = {}
    for name, read in readers.items():
        try:
            read(CASES / file)
        except bj.InputError as error:
            errors[name] = str(error)
    assert [name for name in errors if any(name in text for text in errors.values())] == []


def test_what_was_read_is_printed_when_the_fit_fails(command, write):
    status, _, errors = command(write("id,date\nA,2031-04-07\nB,2031-04-14\n"), CJS)
    assert status == 3
    assert errors.index("events layout, 2 occasions, 2 marked") < errors.index("error:")


def test_an_abundance_with_no_variance_is_flagged():
    path = CASES / "timevarying_columns_zero.csv"
    sizes = bj.open(path, columns="occasions=visit1:adult5").estimates.query("parameter == 'N'")
    assert (sizes.query("status == 'ok'")["se"] > 0.1).all()
    assert "boundary" in set(sizes[sizes["estimate"].round() == 52]["status"])


def test_warnings_are_given_once_and_survive_saving(tmp_path):
    result = bj.compare(
        CASES / "log_unknown_tags.csv", ["phi~1 p~1", "phi~1 p~time"], analysis="cjs"
    )
    assert result.summary().count("placeholder") == 1
    (tmp_path / "result.json").write_text(result.to_json())
    assert "Warning: Left out 15 rows" in bj.load(tmp_path / "result.json").data.describe()


def test_group_columns_reach_saved_and_robust_fits(tmp_path):
    data = bj.read_histories(CASES / "two_rivers.csv", groups="location")
    for fit, options in ((bj.open, {"model": "cjs"}), (bj.robust, {"periods": [2, 2, 3]})):
        named, plain = (fit(data, phi="~1", p=f"~{x}", **options) for x in ("location", "group"))
        assert named.loglik == pytest.approx(plain.loglik)
        (tmp_path / "result.json").write_text(named.to_json())
        predicted = bj.predict(bj.load(tmp_path / "result.json"), {"location": ["Ash"]})
        assert predicted.query("parameter == 'p'")["estimate"].item() == pytest.approx(
            named.estimates.query("parameter == 'p'")["estimate"].iloc[0]
        )


def test_no_effort_is_an_occasion_not_sampled_in_every_family():
    model = {"p": "~offset(log(effort))", "p_link": "cloglog", "covariates": CASES / "effort.csv"}
    for fit, name in ((bj.fit, "batch_no_effort"), (bj.open, "no_effort_open")):
        model |= {"model": "cjs"} if fit is bj.open else {}
        zeros, missing = (fit(CASES / f"{name}_{kind}.csv", **model) for kind in ("zero", "na"))
        assert zeros.loglik == pytest.approx(missing.loglik, abs=1e-6)
    with pytest.raises(bj.InputError, match=r"With no effort at occasion 3, .* is impossible"):
        bj.open(CASES / "base_histories.csv", **model)
    del model["model"]
    with pytest.raises(bj.InputError, match=r"impossible with no effort at occasion 3"):
        bj.fit(CASES / "batch_right.csv", **model)


def test_a_caret_is_a_power_within_a_call():
    path = CASES / "batch_right.csv"
    caret, stars = (bj.fit(path, p=f"~Time + I(Time{x}2)") for x in ("^", "**"))
    assert (caret.loglik, caret.n_parameters) == (stars.loglik, 4)


def histories(text, **options):
    return bj.read_histories(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("/* ducks */\nrecovery matrix group=1;\n10 5 2;\n12 4;\n9;\n200 210 190;\n", "recoveries"),
        ("Nest Survival Group=1;\n1 35 35 0 1;\n", "nest-survival"),
        ("/* A */ 1 35 35 0 1;\n/* B */ 1 11 15 1 1;\n", "nest-survival"),
        ("FirstFound,LastPresent,LastChecked,Fate\n1,35,35,0\n1,11,15,1\n", "nest-survival"),
        ("known fate group=1;\n48 1;\n47 2;\n", "known-fate"),
        ("ch,freq\n101010,30\n101100,4\n110000,3\n", "known-fate"),
    ],
)
def test_other_kinds_of_data_are_named(text, kind):
    with pytest.raises(bj.InputError, match=kind):
        histories(text)


def test_live_studies_that_match_by_chance_are_read():
    assert histories("1100 2;\n1010 1;\n0011 1;\n1000 9;\n").warnings == ()
    assert "--live" in histories("1100 5;\n1010 4;\n0011 3;\n").warnings[0]
    assert bj.read_histories(CASES / "known_fate.inp", live=True).occasions == 8
    rng = np.random.default_rng(0)
    for _ in range(300):
        alive = np.arange(6) - rng.integers(0, 6, (12, 1))
        caught = (alive >= 0) & (alive < rng.geometric(0.5, (12, 1))) & (rng.random((12, 6)) < 0.6)
        rows = ["".join(map(str, row.astype(int))) for row in caught if row.any()]
        assert histories("".join(f"{row} 1;\n" for row in rows)).freq.sum() == len(rows)
