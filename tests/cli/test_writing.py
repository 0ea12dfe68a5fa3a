"""Results appear whole, where they were asked for, and never over an input."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import jaxneuron as jn
from jaxneuron.cli import main
from jaxneuron.io.model_file import save_results
from jaxneuron.system.files import write_text, write_together
from jaxneuron.system.workers import Workers


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "line",
    [
        "simulate lif --current rec.csv --out rec.csv",
        "simulate lif --current . --out link.csv",
        "export model.json --format brian2 --out model.json",
        "fit model.json --to rec.csv --out .",
    ],
)
def test_no_command_overwrites_its_input(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jn.save(jn.LIF(), "model.json")
    Path("rec.csv").write_text("time_ms,current_pA\n0,1\n1,2\n2,3\n")
    Path("link.csv").symlink_to("rec.csv")
    before = contents(tmp_path)
    assert main(line.split()) == 2 and "is an input" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("is_alone", [True, False])
def test_a_link_is_written_through_and_a_mode_is_kept(is_alone, tmp_path):
    (target := tmp_path / "target.txt").touch(0o600)
    (link := tmp_path / "link.txt").symlink_to(target)
    write_text(link, "new") if is_alone else write_together(tmp_path, {"link.txt": "new"})
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_process_that_is_told_to_end_finishes_its_results_first(tmp_path):
    script = """
import os, pathlib, signal
from jaxneuron.system.files import write_together
replace = pathlib.Path.replace
def interrupted(*paths):
    replace(*paths)
    os.kill(os.getpid(), signal.SIGTERM)
pathlib.Path.replace = interrupted
write_together(".", {"a": "new", "b": "new"})
"""
    write_together(tmp_path, {"a": "old", "b": "old"})
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -15
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_a_second_fit_keeps_the_first_unless_its_folder_is_named(tmp_path, monkeypatch):
    def fit_to(loaded, references, options, report):
        (model,) = loaded.models.values()
        save = partial(save_results, model=model, scores=("scores.json", {}), draw_report=str)
        return SimpleNamespace(save=save, scores={"ranking": []})

    def saved():
        return {str(f.parent): type(jn.load(f)).__name__ for f in Path().rglob("model.json")}

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxneuron.cli.fit.fit_to", fit_to)
    write_text("out/netlet.json", "the user's")
    assert main(["fit", "lif", "--to", "wilson", "--out", "out"]) == 0
    assert main(["fit", "adex", "--to", "wilson"]) == 0
    assert saved() == {"out": "AdEx", "out/earlier/1": "LIF"}
    assert main(["fit", "mat", "--to", "wilson", "--out", "out"]) == 0
    assert saved() == {"out": "MAT", "out/earlier/1": "LIF"}
    assert Path("out/netlet.json").read_text() == "the user's"


def test_no_worker_imports_from_the_working_folder(tmp_path, monkeypatch):
    for module in ("signal", "pickle", "queue"):
        (tmp_path / f"{module}.py").write_text("raise SystemExit(7)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with contextlib.closing(Workers(abs, 1)) as workers:
        assert dict(workers.results([-3])) == {0: 3}


@pytest.mark.parametrize("failing", (1, 2))
def test_a_folder_holds_one_run_s_results_whichever_step_fails(failing, tmp_path, monkeypatch):
    old = {"model.json": "old", "netlet.json": "old", "notes.txt": "the user's"}
    for name, text in old.items():
        (tmp_path / name).write_text(text)
    new, steps, replace = {"model.json": "new", "scores.json": "new"}, [], Path.replace

    def unreliable(source, destination):
        steps.append(source)
        if len(steps) == failing:
            raise OSError("no space left")
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(jn.InputError, match="no space left"):
        write_together(tmp_path, new)
    assert contents(tmp_path) == old
    write_together(tmp_path, new)
    assert contents(tmp_path) == old | new


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_process_that_is_killed_while_writing_leaves_the_old_file_whole(tmp_path):
    (tmp_path / "big.npz").write_text("old")
    script = (
        "import os; from jaxneuron.system.files import writing\n"
        "with writing('big.npz') as file: file.write(b'half'); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert (tmp_path / "big.npz").read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_worker_ends_with_its_parent(tmp_path):
    job = "import time; open('began', 'w'); time.sleep(3); open('went on', 'w')"
    script = (
        f"from jaxneuron.system.workers import Workers; list(Workers(exec, 1).results([{job!r}]))"
    )
    parent = subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.PIPE)
    while not contents(tmp_path) and parent.poll() is None:
        time.sleep(0.05)
    parent.send_signal(signal.SIGKILL)
    # The worker holds the pipe open for as long as it lives.
    parent.communicate()
    assert list(contents(tmp_path)) == ["began"]


@pytest.mark.slow
def test_a_damaged_cache_of_compiled_code_changes_no_result(tmp_path):
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "jaxneuron", "simulate", "lif", "--dt", "0.1"]
    first = subprocess.run(command, env=settings, capture_output=True, check=True)
    entries = list(tmp_path.glob("*run_batch*"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    second = subprocess.run(command, env=settings, capture_output=True, check=True)
    assert entries and second.stdout == first.stdout and b"Traceback" not in second.stderr
