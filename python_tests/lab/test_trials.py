"""A participant's sequence, as a table of trials and as BIDS events."""

import pytest

from meetcuda import InputError, Parameters, TrialOptions
from meetcuda.released.trial_sequence import read_trials

EVENTS = """onset\tduration\ttrial_type
1.0\t0.2\tcue
1.6\t0.1\ttone
1.9\tn/a\tbutton
5.0\t0.2\tcue
9.0\t0.2\tCue
10.4\tn/a\tflash
11.0\tn/a\tn/a
"""
BIDS = {"cue": "cue", "events": ["tone", "flash"]}
OUTCOMES = (("tone", 40), None, ("flash", 120))


@pytest.fixture
def read(tmp_path):
    def call(text, time_scale=None, **options):
        (tmp_path / "trials.tsv").write_text(text)
        sequence = read_trials(tmp_path / "trials.tsv", TrialOptions(**options))
        return sequence.schedule(Parameters(), time_scale)

    return call


def test_latencies_run_from_cue_offset_and_are_scaled_to_fit(read):
    schedule = read(EVENTS, **BIDS)
    assert (schedule.sequence, schedule.time_scale) == (OUTCOMES, 0.1)
    assert schedule.experiment_time(120) == pytest.approx(1.2)
    assert read(EVENTS, 0.05, **BIDS).sequence[2] == ("flash", 60)


def test_a_mistyped_label_is_pointed_out(read):
    with pytest.warns(UserWarning, match="row 9, .* 'tone.' is not read as 'tone'"):
        assert read(EVENTS + "6.0\t0.1\ttone.\n", **BIDS).sequence == OUTCOMES


def test_rows_may_come_in_any_order_and_columns_by_other_names(read):
    rows = EVENTS.replace("Cue", "cue").splitlines()[:0:-1]
    names = {"onset_column": "start", "duration_column": "length", "event_column": "kind"}
    assert read("\n".join(["start\tlength\tkind", *rows]), **BIDS, **names).sequence == OUTCOMES


@pytest.mark.parametrize(
    "text",
    [
        "event,isi\ntone,400\nnone,\nflash,1200",
        "Event;ISI (s)\ntone;0,4\nn/a;n/a\nflash;1,2",
        "trial,event,isi\n1,tone,0.4 s\n2,,\n3,flash,1200 ms",
    ],
)
def test_a_table_of_trials(read, text):
    assert read(text).sequence == OUTCOMES


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (EVENTS, {}, "give the cue's label with cue=: the labels are 'cue', 'tone'"),
        (EVENTS, {"cue": "fixation"}, "no row labelled 'fixation'"),
        (EVENTS, {"cue": "cue"}, "row 4, column 'trial_type': 'button' follows 'tone'"),
        (EVENTS, BIDS | {"time_scale": 1}, "row 7, column 'onset': .* lower time_scale"),
        (EVENTS, BIDS | {"time_scale": 0}, "time_scale is 0"),
        (EVENTS.replace("1.6", "1.1"), BIDS, "row 3, .* before its cue has ended"),
        (EVENTS.replace("1.6", "n/a"), BIDS, "row 3, column 'onset'"),
        (EVENTS.replace("5.0\t0.2", "5.0\tn/a"), BIDS, "row 5, column 'duration'"),
        ("event,isi\ntone,0.4\nflash,1.2", {}, "row 2, column 'isi': .* unit=.s"),
        ("event,isi\ntone,\n", {}, "row 2, column 'isi': it is empty"),
        ("event,isi\ntone,30\n,40", {}, "row 3, column 'event'"),
        ("event,isi\ntone,30\nTotal,30", {}, "row 3, column 'event': .* summary"),
        ("event,isi\n\x1b[1mtone,30", {}, "row 2, column 'event': .* printable"),
        ("event,isi\nnone,\n", {}, "no trial has an event"),
        ("event,isi\n" + "".join(f"e{n},30\n" for n in range(9)), {}, "the limit is 8"),
    ],
)
def test_what_is_ambiguous_is_located(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
