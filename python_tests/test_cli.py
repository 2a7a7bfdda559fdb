import subprocess
import sys

import pytest

import meetcuda
from helpers import QUICK, QUICK_FLAGS, assert_same_bits, contents

TABLE = "trials,p_A,isi_A\n4,0.5,10\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "blocks.csv").write_text(TABLE)
    (tmp_path / "trials.tsv").write_text("event\tisi\nA\t10\nB\t20\n")


@pytest.mark.parametrize("command", ["", "run", "reproduce", "regressors", "sweep", "plot"])
@pytest.mark.slow
def test_help_imports_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "meetcuda", *command.split(), "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "Usage: meetcuda" in done.stdout
    assert "cyclopts" in imported
    assert not imported & {"torch", "numpy", "xarray", "matplotlib"}


def test_run_then_plot(cli, tmp_path):
    options = ["--seeds", "1,3-4", "--rule", "force", "--record", "spikes,voltage", *QUICK_FLAGS]
    code, printed = cli("run", "blocks.csv", "--out", "a.nc", "--checkpoint", "saves", *options)
    assert (code, "Wrote a.nc, on the backend" in printed) == (0, True)
    record = meetcuda.Recording(spikes=True, variables=["voltage"])
    expected = meetcuda.run(
        "blocks.csv", seeds=[1, 3, 4], rule="force", params=QUICK, record=record
    )
    assert_same_bits(meetcuda.load_result("a.nc"), expected)
    assert cli("plot", "a.nc", "--out", "a.pdf", "--seed", 3)[0] == 0
    assert cli("plot", "a.nc", "--out", "a.png", "--raster")[0] == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run fig9 --out a.nc", "unknown schedule 'fig9'"),
        ("run gone.csv --out a.nc", "cannot read gone.csv"),
        ("run fig7", "--out"),
        ("run fig7 --out a.nc --set n_nuerons=5", "did you mean 'n_neurons'"),
        ("run fig7 --out a.nc --set n_neurons", "KEY=VALUE"),
        ("run fig7 --out a.nc --seeds many", "cannot read 'many' as seeds"),
        ("run fig7 --out a.nc --threads two", "--threads"),
        ("run fig7 --out a.nc --backend cuda:99", "cuda"),
        ("run fig7 --out a.nc --record spike", "did you mean 'spikes'"),
        ("run fig7 --out nowhere/a.nc", "there is no folder nowhere"),
        ("run fig7 --out .", "is a folder"),
        ("run fig7 --out trials.tsv", "exists; pass --overwrite"),
        ("run blocks.csv --out blocks.csv --overwrite", "is the input"),
        ("run fig7 --out a.nc --checkpoint blocks.csv", "cannot use blocks.csv as a folder"),
        ("plot blocks.csv --out a.png", "not a meetcuda result"),
        ("plot blocks.csv --out a.txt", "must end in"),
        ("plot . --out a.png", "is not a meetcuda sweep"),
        ("reproduce fig9 --out out", "unknown experiment 'fig9'"),
        ("reproduce fig3 --out .", "holds other files"),
        ("reproduce fig3 --out out --set post_cue_ms=50", "past the trial's end"),
        ("regressors trials.tsv --out trials.tsv --overwrite", "is the input"),
        ("regressors trials.tsv --out a.csv", "must end in .tsv"),
        ("regressors trials.tsv --out a.tsv --rule single", "no identity readout"),
        ("sweep blocks.csv --out out", "not valid TOML"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, tmp_path, command, message):
    before = contents(tmp_path)
    code, printed = cli(*command.split())
    assert (code, contents(tmp_path)) == (2, before)
    assert message in printed


def test_overwrite_replaces(cli):
    assert cli("run", "blocks.csv", "--out", "trials.tsv", "--overwrite", *QUICK_FLAGS)[0] == 0
    assert meetcuda.load_result("trials.tsv").sizes["trial"] == 4


def test_divergence_exits_1_with_no_result(cli, tmp_path):
    code, printed = cli("run", "blocks.csv", "--out", "a.nc", "--set", "inhibitory_a_max=9")
    assert (code, (tmp_path / "a.nc").exists()) == (1, False)
    assert "seed 0, trial 1" in printed


def test_info_says_what_was_built_and_why(cli):
    code, printed = cli("info")
    assert code == 0
    assert "portable" in printed
    assert "nvcc" in printed or "MEETCUDA_CUDA=0" in printed
