"""The examples and the benchmark run, and say what the docs say of them."""

import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import meetcuda
import peers
from compiling import ROOT
from meetcuda.sweeps.grid import read_grid

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def script(path, *arguments):
    done = subprocess.run([sys.executable, path, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def numbers(text):
    return [float(number) for number in re.findall(r"\d\.\d+", text)]


def test_run_meet(tmp_path):
    printed = script(EXAMPLES / "run_meet.py", "--seeds", "0-1")
    paper, _, ours = numbers(re.search(r"mean.*", printed)[0])
    expected = meetcuda.end_of_block(meetcuda.run("fig7", seeds=[0, 1]).paper_rmse).mean()
    assert (paper, ours) == (0.093, round(float(expected), 3))
    assert (tmp_path / "meet.png").read_bytes().startswith(b"\x89PNG")


def test_closed_loop():
    assert script(EXAMPLES / "closed_loop.py").count("It expects the event") == 4


def test_own_rule():
    found = numbers(script(EXAMPLES / "own_rule.py"))
    assert found[::2] == [0.2, 0.5, 0.8]
    assert found[1::2] == pytest.approx(found[::2], abs=0.06)


def test_train_in_stages():
    before, after = numbers(script(EXAMPLES / "train_in_stages.py"))
    assert after < 0.35 < 0.65 < before


def test_richer_tasks():
    rows = script(EXAMPLES / "richer_tasks.py").splitlines()[2:]
    three_events, two_latencies, steady, uniform = (numbers(row) for row in rows)
    assert max(three_events[0], two_latencies[1], steady[0], uniform[0]) < 0.5


def test_neuromodulator(tmp_path):
    rows = [numbers(line) for line in script(EXAMPLES / "neuromodulator.py").splitlines()]
    assert (len(rows), (tmp_path / "neuromodulator.png").exists()) == (7, True)
    assert rows[0][0] < 0.15 < 0.2 < rows[-1][0]
    assert all(error < 0.11 for row in rows for error in row[1:]), "with eligibility traces"


def test_proposed_experiments(tmp_path):
    lines = script(EXAMPLES / "proposed_experiments.py").splitlines()[1:]
    trials, identity = zip(*([float(x) for x in line.split()[-2:]] for line in lines), strict=True)
    untreated, doubled, tenth, shut = trials
    assert 0.5 * untreated < doubled < untreated < 0.6 * tenth < shut == 100
    assert max(identity) - min(identity) < 0.01
    assert (tmp_path / "proposed_experiments.png").exists()


def test_foreperiod_effects(tmp_path):
    lines = script(EXAMPLES / "foreperiod_effects.py").splitlines()[2:6]
    uniform, non_ageing, ageing, catch = (first - last for first, *_, last in map(numbers, lines))
    assert ageing > uniform > catch > 0 > non_ageing
    assert (tmp_path / "foreperiod_effects.png").exists()


def test_japanese_vowels(tmp_path):
    accuracy = re.search(r"Test accuracy: ([\d.]+)%", script(EXAMPLES / "japanese_vowels.py"))[1]
    assert float(accuracy) >= 96
    assert (tmp_path / "japanese_vowels.png").exists()


def test_stacked_reservoirs(tmp_path):
    effects = re.findall(r"([+-][\d.]+) ± ([\d.]+)", script(EXAMPLES / "stacked_reservoirs.py"))
    assert (len(effects), (tmp_path / "stacked_reservoirs.png").exists()) == (6, True)
    odd_tone, margin = map(float, effects[0])
    assert odd_tone > margin


@pytest.mark.parametrize("name", ["schedule.toml", "schedule.csv"])
def test_the_schedules(name):
    assert meetcuda.run(EXAMPLES / name, params={"n_neurons": 50}).sizes["trial"] == 300


def test_the_events_file(cli, tmp_path):
    options = ["--cue", "cue", "--events", "tone,flash", "--seeds", "0", "--plot", "a.png"]
    code, _ = cli("regressors", EXAMPLES / "simulated_events.tsv", "--out", "a.tsv", *options)
    table = pd.read_csv("a.tsv", sep="\t")
    assert (code, (tmp_path / "a.png").exists()) == (0, True)
    assert len(table) == (EXAMPLES / "simulated_events.tsv").read_text().count("\tcue\t")
    assert set(json.loads((tmp_path / "a.json").read_text())) == {*table.columns, "meetcuda"}


def test_the_small_sweep(cli, tmp_path):
    code, printed = cli("sweep", EXAMPLES / "small_sweep.toml", "--out", "sweep")
    assert (code, "72 runs done, 0 diverged" in printed) == (0, True)
    assert (tmp_path / "sweep" / "summary.png").exists()


def test_a_peer_runs_in_its_own_environment_and_may_fail_to_start(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("VIRTUAL_ENV", "elsewhere")
    (python := tmp_path / "bin" / "python").parent.mkdir()
    python.write_text('#!/bin/sh\nprintf %s "$VIRTUAL_ENV" > "$2/seen"\nexit 1\n')
    python.chmod(0o755)
    with peers.started(peers.Peer(python, "annarchy_peer.py"), tmp_path, 1) as contender:
        assert contender is None
    assert (tmp_path / "seen").read_text() == str(tmp_path)
    assert "left out" in capsys.readouterr().out


def test_the_sweep_of_supplementary_table_1_is_valid():
    assert read_grid(EXAMPLES / "supplementary_table_1.toml").shape == (48, 2, 1, 3)


def test_the_benchmark_reports_every_contender(tmp_path):
    script(ROOT / "bench" / "step_bench.py", "--quick", "--repeats", "1", "--json", "a.json")
    report = json.loads((tmp_path / "a.json").read_text())
    contenders = {row["contender"] for row in report["1,000 neurons, one core"]}
    assert contenders >= {"cpu:portable", "reference", "reference:dense", "floor"}
    assert len(report["Targets"]) >= 13
