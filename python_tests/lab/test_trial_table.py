"""What holds for the table of trials, whatever the file. Only the last tests simulate."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import meetcuda
from meetcuda.lab.trials.api import read_experiment
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.stored_trials import save_trials
from meetcuda.lab.trials.trial_table import COLUMNS
from released_cases import EVENTS_FILE

DESIGNS = {
    "cued": {"cue": "cue", "events": "tone,-flash"},
    "stream": {"stream": True, "events": "tone,-flash"},
    "transitions": {"stream": True, "transitions": True, "events": "tone,-flash"},
    "rows": {"event_column": "trial_type", "events": "tone,-flash", "isi_column": "wait"},
}
WHAT_HAPPENED = [name for name in COLUMNS if name not in ("file", "row")]
seeds, designs = st.integers(0, 2**32), st.sampled_from(list(DESIGNS))


def messy(seed, scale=1000):
    """Rows in ms over `scale`, with strays, blanks and other labels among the stimuli."""
    random = np.random.default_rng(seed)
    count = random.integers(30, 80)
    labels = random.choice(["cue", "cue", "tone", "-flash", "press", "omission", None], count)
    labels[[1, 2, 3, 4]] = ["cue", "tone", "cue", "-flash"]
    return pd.DataFrame(
        {
            "onset": np.cumsum(random.integers(300, 1500, count)) / scale,
            "duration": 100 / scale,
            "wait": random.integers(20, 200, count) / scale,
            "trial_type": labels,
            "who": np.where(np.arange(count) < count / 2, "007", "b"),
            "ok": np.where(np.arange(count) < 5, 1, random.choice([0, 1, 1, np.nan], count)),
            "rt": random.random(count),
        }
    )


def read(source, design, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the mess earns notes
        return meetcuda.trials(source, **DESIGNS[design] | {"unit": "s"} | options)


@given(seeds, designs, st.sampled_from([None, "ok=1", "ok!=0"]), st.sampled_from([None, "who"]))
def test_every_row_is_used_or_counted(seed, design, where, by):
    frame = messy(seed)
    table = read(frame, design, where=where, by=by)
    rows = table.attrs["ledger"]["rows"]
    assert rows["used"] + sum(rows["left_out"].values()) == rows["read"] == len(frame)
    assert rows["used"] == len(table) + table.event.count() * (design == "cued")


@given(seeds, designs)
def test_the_order_of_rows_a_unit_and_another_column_change_no_trial(seed, design):
    frame = messy(seed)
    expected = read(frame, design)[WHAT_HAPPENED]
    for changed in (
        read(frame.sample(frac=1, random_state=seed % 1000), design),
        read(messy(seed, scale=1), design, unit="ms"),
        read(
            frame.assign(keys=["1,2", *"3" * (len(frame) - 1)], n=range(len(frame), 0, -1)), design
        ),
    ):
        pd.testing.assert_frame_equal(changed[WHAT_HAPPENED], expected, check_exact=True)


@given(seeds, designs, st.sampled_from([None, "who"]))
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(are omissions|column .who.)")
def test_the_table_read_back_equals_itself(tmp_path_factory, seed, design, by):
    table, path = read(messy(seed), design, by=by), tmp_path_factory.mktemp("table") / "a.tsv"
    save_trials(read_experiment(table, TrialOptions())[0], path)
    for again in (meetcuda.trials(table), meetcuda.trials(path)):
        pd.testing.assert_frame_equal(again, table, check_exact=True)
        assert again.attrs == table.attrs


def test_the_command_lists_a_file_and_needs_no_torch(tmp_path):
    code = (
        "import sys; from meetcuda.cli import main; file, out = sys.argv[1:];"
        "main(['trials', file]);"
        "main(['trials', file, '--cue', 'cue', '--events', 'tone,flash', '--out', out]);"
        "assert 'torch' not in sys.modules"
    )
    command = [sys.executable, "-c", code, EVENTS_FILE, tmp_path / "a.tsv"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    counts = pd.read_csv(EVENTS_FILE, sep="\t").trial_type.value_counts()
    assert f"'tone' ({counts['tone']})" in printed
    assert f"Not used: {counts['button']} labelled 'button'" in printed


def test_regressors_and_fits_take_the_table_or_its_file(cli, tmp_path):
    cued, small = {"cue": "cue", "events": "tone,flash"}, {"params": {"n_neurons": 60}, "seeds": 0}
    assert (
        cli(
            "trials",
            EVENTS_FILE,
            "--cue",
            "cue",
            "--events",
            "tone,flash",
            "--out",
            tmp_path / "a.tsv",
        )[0]
        == 0
    )
    without_attrs = pd.read_csv(tmp_path / "a.tsv", sep="\t", float_precision="round_trip")
    tables = (meetcuda.trials(EVENTS_FILE, **cued), tmp_path / "a.tsv", without_attrs[::-1])
    for function, more in (
        (meetcuda.regressors, small | {"preset": "steady"}),
        (meetcuda.fit, small | {"response": "button", "kind": "rt", "grid": 3}),
    ):
        expected = function(EVENTS_FILE, **cued, **more)
        for table in tables:
            pd.testing.assert_frame_equal(function(table, **more), expected, check_exact=True)


def test_a_mended_table_is_taken_as_it_stands():
    table = meetcuda.trials(EVENTS_FILE, cue="cue", events="tone,flash")
    table.loc[0, ["event", "isi_ms", "event_onset_ms"]] = "buzz", 300, 4500
    again = meetcuda.trials(table.drop(index=1))
    assert (again.event[0], again.channel[0], again.trial.max()) == ("buzz", 3, len(table) - 1)
    with pytest.raises(meetcuda.InputError, match="already read; leave out cue="):
        meetcuda.trials(table, cue="cue")
    with pytest.raises(meetcuda.InputError, match="two trials with this number"):
        meetcuda.trials(pd.concat([table, table]))
