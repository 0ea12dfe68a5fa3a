import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from examples import NCS_CELL
from helpers import approx

import jaxneuron as jn
from jaxneuron.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return call


def test_simulate_inspect_score_and_replay(run, tmp_path):
    line = "simulate izhikevich --step 10 --start 10 --stop 190 --duration 200"
    (spikes,) = run(f"{line} --out trace.csv --plot trace.png")["spikes_ms"]
    assert spikes == approx([13.4516, 30.5561, 75.4921, 120.3045, 165.1169], abs=1e-3)
    (sweep,) = run("inspect trace.csv --plot sweeps.svg")["sweeps"]
    assert (sweep["dt_ms"], sweep["current_range_pA"], sweep["spikes_ms"]) == (0.1, [0, 10], spikes)
    assert run("score izhikevich --on trace.csv")["coincidence"] == approx(1)
    time = np.arange(200.0)
    np.savez(
        tmp_path / "current.npz", time_ms=time, current_nA=0.01 * ((time >= 10) & (time < 190))
    )
    assert run("simulate izhikevich --current current.npz")["spikes_ms"][0] == approx(
        spikes, abs=1e-4
    )
    assert (tmp_path / "trace.png").read_bytes().startswith(b"\x89PNG")


def test_trials_have_noise_and_the_prediction_has_none(run):
    line = "simulate gif --step 0 400 --duration 300"
    first, again, other = (run(f"{line} --trials 4 --seed {seed}") for seed in (1, 1, 2))
    assert first == again and first["trials_ms"] != other["trials_ms"]
    assert first["spikes_ms"] == other["spikes_ms"] == run(line)["spikes_ms"]
    silent, firing = first["trials_ms"]
    assert silent == [[]] * 4 and len(set(map(tuple, firing))) == 4


def test_one_step_in_three_units(run):
    a, b, c = run("simulate wang-buzsaki --step 100 0.1nA 1e-10A --duration 50")["spikes_ms"]
    assert a == b == c != []


def test_other_kinds_of_model(run, tmp_path):
    (tmp_path / "cell.in").write_text(NCS_CELL)
    assert run("simulate cell.in --step 250 --duration 50")["spikes_ms"][0]
    assert len(run("simulate izhikevich:rebound-burst")["spikes_ms"][0]) == 7
    assert set(run("models")["models"]) == set(jn.models())
    run("export adex --format brian2 --out cell.py")
    assert "NeuronGroup" in (tmp_path / "cell.py").read_text()


@pytest.mark.slow
def test_analyse(run, tmp_path):
    found = run("analyse izhikevich --plot cell.png")
    assert found["fold_pA"] == approx([(5 - 0.2) ** 2 / 0.16 - 140])
    assert found["hopf_pA"] == approx([3.7975])
    assert (found["rest_mV"], found["firing_class"]) == (approx(-70), "regular")
    assert (tmp_path / "cell.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate hodgkin-huxly --step 1", "Did you mean 'hodgkin-huxley'"),
        ("fit izhikevich --to wang-buzaki", "Did you mean 'wang-buzsaki'"),
        ("fit izhikevich --to missing.abf", "missing.abf: no such file"),
        ("fit izhikevich --to lif --out broken.json/x", "cannot be written"),
        ("simulate lif --step 1 --duration 1e12", "--duration"),
        ("simulate lif --step 1 --duration 5 --out trace.xls", ".csv"),
        ("simulate gif --step 1 --seed 3", "--seed is for --trials"),
        ("fit auto --to lif --freeze gain", "name one to free"),
        ("fit lif --each a.abf --test b.abf", "takes no --test"),
        ("simulate broken.json", "broken.json, line 1"),
        ("simulate izhikevich --step 1e9 --duration 10", "runaway"),
        ("export rulkov --format neuroml --out x.nml", "map"),
    ],
)
def test_mistakes_exit_with_2_and_a_message(line, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.json").write_text("{")
    assert main(line.split()) == 2
    captured = capsys.readouterr()
    assert message in captured.err and captured.out == ""


@pytest.mark.parametrize(
    ("line", "ignored"),
    [
        ("simulate lif --duration 5 --rate 1000 --holding 5", ["--rate"]),
        ("simulate lif --duration 5 --cell soma", ["--cell"]),
        ("simulate lif --current plain.csv --start 1 --junction-potential 5", ["--start"]),
        ("inspect plain.csv --holding 5 --step-start 0", ["--step-start"]),
        ("inspect plain.csv --steps 9 --holding 5 --step-start 0 --step-stop 1", []),
        ("inspect saved.csv --steps 9 --junction-potential 5", ["--steps"]),
    ],
)
def test_a_flag_that_would_change_nothing_is_refused(line, ignored, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{k / 10},0,-70\n" for k in range(50))
    (tmp_path / "plain.csv").write_text(f"time_ms,current_pA,voltage_mV\n{rows}")
    jn.write(jn.read("plain.csv"), "saved.csv")
    assert main(line.split()) == (2 if ignored else 0)
    assert re.findall(r"(\S+) would have no effect", "".join(capsys.readouterr())) == ignored


def test_help_does_not_load_jax_and_importing_changes_no_setting():
    code = (
        "import sys, jaxneuron.cli; jaxneuron.cli.parser().format_help();"
        "assert 'jax' not in sys.modules;"
        "import jax; before = dict(jax.config.values); from jaxneuron import *;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.fixture(scope="module")
def main_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("main job")
    command = [
        sys.executable,
        "-m",
        "jaxneuron",
        "fit",
        "izhikevich",
        "--to",
        "wang-buzsaki",
        "--json",
    ]
    return folder / "out", json.loads(subprocess.check_output(command, cwd=folder))


@pytest.mark.slow
def test_the_main_job_predicts_brian2_s_noise(main_job, data):
    model, test = (
        jn.load(main_job[0] / "model.json"),
        jn.read(data / "simulated/wang_buzsaki_test.npz"),
    )
    assert jn.score(model, test)["coincidence"] >= 0.60


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 375])
def test_the_report_in_a_browser(main_job, width):
    api = pytest.importorskip("playwright.sync_api")
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on the PATH")
    problems, address = [], (main_job[0] / "report.html").as_uri()
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page(
            viewport={"width": width, "height": 800}
        )
        page.on("console", lambda message: problems.append(message.text))
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("data:", address)) or problems.append(request.url)
            ),
        )
        page.goto(address)
        assert f"{main_job[1]['coincidence']:.2f}" in page.inner_text(".verdict")
        # The frontier, the spike, the subthreshold responses, the traces and the rasters.
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 500)") == [True] * 5
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert problems == []
