"""Many cells at once: `fit --each`, its table, and the processes behind it."""

import contextlib
import csv
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import TESTS, sample
from known_gif import known_gif

import jaxneuron as jn
from jaxneuron.calibrate.cohort import CohortCell, save_cohort
from jaxneuron.cli import main
from jaxneuron.cli.arguments import parser
from jaxneuron.cli.each import fit_member, folder_names
from jaxneuron.cli.fit import load
from jaxneuron.system.files import write_together
from jaxneuron.system.workers import Failed, Workers

SAMPLES = TESTS / "samples"
FITTED = CohortCell("good", "good.abf", sample("scores-v1.json") | {"md_star": None})


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_cell_gets_a_folder_of_its_own():
    paths = [
        "/a/day1/c.abf",
        "/a/day2/C.abf",
        "/a/x.abf",
        "/a/x.csv",
        "/a/cells.csv.abf",
        "/a/b:?.abf",
    ]
    names = folder_names([Path(path) for path in paths])
    assert names == ["day1_c", "day2_C", "x_abf", "x_csv", "cells.csv_", "b__"]


def test_users_text_stays_text_in_the_table_and_the_page(tmp_path):
    members = [CohortCell("=1+1", "-x.abf", error='<b>"bad",\nfile'), CohortCell("later", "y.abf")]
    save_cohort([*members, FITTED], tmp_path)
    failed, waiting, _ = rows_of(tmp_path / "cells.csv")
    assert (failed["cell"], failed["source"], failed["status"]) == ("'=1+1", "'-x.abf", "failed")
    assert (failed["error"], waiting["status"]) == ('<b>"bad",\nfile', "waiting")
    assert "<b>" not in (tmp_path / "report.html").read_text()
    (stored, _) = rows_of(SAMPLES / "cells-v1.csv")
    assert {name for name in stored if not name.startswith("parameter.")} <= failed.keys()


def test_a_result_is_kept_only_while_all_that_it_was_made_from_is_unchanged(tmp_path):
    fits = []

    def fit(loaded, names, options, report):
        fits.append(loaded)
        text = '{"format": "jaxneuron-scores"}'
        texts = dict.fromkeys(["model.json", "scores.json", "report.html"], text)
        return SimpleNamespace(scores={}, save=lambda folder: write_together(folder, texts))

    def was_kept(*flags):
        options = parser().parse_args(
            ["fit", "lif", "--each", cell, "--out", str(tmp_path), *flags]
        )
        return fit_member(load, fit, options, CohortCell("cell", cell)).was_kept

    def include(reset):
        values = (
            f'C="1pF" leakConductance="1nS" leakReversal="-70mV" thresh="-55mV" reset="{reset}mV"'
        )
        (tmp_path / "part.nml").write_text(f'<neuroml><iafCell id="a" {values}/></neuroml>')

    Path(cell := str(tmp_path / "cell.nml")).write_text(
        '<neuroml><include href="part.nml"/></neuroml>'
    )
    include(-70)
    assert [was_kept(), was_kept(), was_kept("--seed", "1")] == [False, True, False]
    include(-60)
    assert [was_kept("--seed", "1"), was_kept("--seed", "1"), len(fits)] == [False, True, 3]


def test_a_table_that_cannot_be_written_is_reported_and_the_page_still_is(tmp_path):
    (tmp_path / "cells.csv").mkdir()
    (failure,) = save_cohort([FITTED], tmp_path)
    assert "cells.csv: cannot be written" in failure and (tmp_path / "report.html").is_file()


@pytest.mark.parametrize(
    "mistake",
    [
        "--freeze g_laek",
        "--free nothing",
        "--bound capacitance=-5:5",
        "--rate 0",
        "--at-least 0.5",
        "",
    ],
)
def test_a_failure_destroys_no_earlier_result(mistake, tmp_path, monkeypatch):
    def contents():
        return {file: file.read_bytes() for file in Path("out").rglob("*") if file.is_file()}

    monkeypatch.chdir(tmp_path)
    for cell in ("good", "other"):
        texts = {"scores.json": json.dumps(FITTED.scores), "model.json": "", "report.html": "mine"}
        write_together(f"out/{cell}", texts)
    save_cohort([FITTED, CohortCell("other", "-other.abf", FITTED.scores)], "out")
    before = contents()
    assert main(["fit", "lif", "--each", "good.abf", *mistake.split()]) == 2
    changed = {file.name for file, text in contents().items() if before.get(file) != text}
    assert contents().keys() == before.keys() and changed == (set() if mistake else {"cells.csv"})
    if not mistake:
        good, other = rows_of(Path("out/cells.csv"))
        assert (good["status"], other["status"], other["source"]) == (
            "stale",
            "stale",
            "'-other.abf",
        )
        assert "no such file" in good["error"]
        assert float(good["coincidence"]) == FITTED.scores["coincidence"]


def test_an_error_or_a_crash_costs_one_job():
    # `eval` stands for any work that can return, raise or take its process down.
    jobs = ["1 + 1", "__import__('os')._exit(3)", "1 / 0", "2 * 3"]
    with contextlib.closing(Workers(eval, 2)) as workers:
        found = dict(workers.results(jobs))
    crash, error = "Its process exited with status 3.", "ZeroDivisionError: division by zero"
    assert found == {0: 2, 1: Failed(crash), 2: Failed(error), 3: 6}


@pytest.mark.slow
def test_a_folder_of_cells_is_fitted_once_and_a_bad_file_costs_one_row(tmp_path):
    (tmp_path / "two").mkdir()
    jn.write(known_gif(1, 12), tmp_path / "one.npz")
    jn.write(known_gif(2, 12), tmp_path / "two" / "noise.npz")
    (tmp_path / "bad.abf").write_bytes(b"not a recording")

    def run():
        line = "-m jaxneuron fit gif --each one.npz two bad.abf --out fits --window 4 --json"
        return json.loads(subprocess.check_output([sys.executable, *line.split()], cwd=tmp_path))

    cells, out = run()["cells"], tmp_path / "fits"
    rows = rows_of(out / "cells.csv")
    assert [(row["cell"], row["status"]) for row in rows] == [
        ("one", "fitted"),
        ("two", "fitted"),
        ("bad", "failed"),
    ]
    assert "bad.abf" in rows[2]["error"] and float(rows[0]["coincidence"]) > 0.5
    assert jn.load(out / "two" / "model.json").capacitance == pytest.approx(160, rel=0.02)

    before = {name: os.stat(out / name / "model.json").st_mtime_ns for name in ("one", "two")}
    jn.write(known_gif(3, 12), tmp_path / "two" / "noise.npz")
    again = run()["cells"]
    assert again[0] == cells[0] and again[1] != cells[1]
    assert os.stat(out / "one" / "model.json").st_mtime_ns == before["one"]

    (tmp_path / "one.npz").write_bytes(b"damaged since")
    stale = run()["cells"][0]
    assert (stale["status"], stale["coincidence"]) == ("stale", cells[0]["coincidence"])
    assert os.stat(out / "one" / "model.json").st_mtime_ns == before["one"]
