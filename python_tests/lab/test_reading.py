"""Small tables with the layouts of real experiments, each read as its owner means it."""

import re

import numpy as np
import pandas as pd
import pytest

import meetcuda
from meetcuda import InputError, Parameters, TrialOptions
from meetcuda.lab.experiment import read_experiment

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TINY = {"seeds": 0, "params": {"n_neurons": 40}}


def events(*rows, header="onset duration value"):
    return "\n".join("\t".join(map(str, row)) for row in (header.split(), *rows))


@pytest.fixture
def read(tmp_path):
    def call(*texts, **options):
        paths = [tmp_path / f"run-{number}.tsv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return read_experiment(paths, TrialOptions(**options), Parameters())

    return call


def outcomes(experiment, group=0):
    trials = experiment.groups[group].sequence.trials
    return [(t.cue, t.event, None if np.isnan(t.isi_ms) else t.isi_ms) for t in trials]


STREAM = events(
    (1, "n/a", "standard"),
    (2, "n/a", "odd_hit"),
    (2.4, "n/a", "response"),
    (3.5, "n/a", "odd"),
    (60, "n/a", "standard"),
)
CODES = events(
    (1, 0, "S 41"), (2, 0, "S 51"), (4, 0, "S  7"), (5, 0, "S 42"), (5.5, 0, "S 52"), (9, 0, "S 41")
)
FACES = events(
    (1, 0.2, "cross", "n/a"),
    (1.5, 0, "face", "famous"),
    (3, 0.2, "cross", "n/a"),
    (3.6, 0, "face", "new"),
    header="onset duration value kind",
)
VALUE = {"event_column": "value"}
ODDBALL = VALUE | {"stream": True, "events": "standard,odd=odd*", "max_latency": 5}
LAYOUTS = {
    "a stream": (
        STREAM,
        ODDBALL,
        [
            (None, "standard", None),
            (None, "odd", 1000),
            (None, "odd", 1500),
            (None, "standard", None),
        ],
    ),
    "transitions": (
        STREAM,
        ODDBALL | {"transitions": True, "no_latency": True},
        [
            ("(start)", "standard", None),
            ("standard", "odd", None),
            ("odd", "odd", None),
            ("odd", "standard", None),
        ],
    ),
    "patterns": (
        CODES,
        VALUE | {"cue": "S 4?", "events": {"end": ["S 51", "S 52"]}},
        [("S 41", "end", 1000), ("S 42", "end", 500), ("S 41", None, None)],
    ),
    "merged cues": (
        CODES,
        VALUE | {"cue": "go=S 4*", "events": "S 5?"},
        [("go", "S 51", 1000), ("go", "S 52", 500), ("go", None, None)],
    ),
    "a second event": (
        CODES,
        VALUE | {"cue": "S 41", "events": "S 5?"},
        [("S 41", "S 51", 1000), ("S 41", None, None)],
    ),
    "a second column": (
        FACES,
        VALUE | {"cue": "cross", "events": "face", "event_name_column": "kind"},
        [("cross", "famous", 300), ("cross", "new", 400)],
    ),
    "an exact name": (
        "onset,feedback,Card,Feedback\n0,1,3,R\n4,n/a,0,-\n8,-1,6,L",
        {"cue_column": "Card", "event_column": "Feedback", "where": "Feedback!=-"},
        [("3", "R", None), ("6", "L", None)],
    ),
    "a row a trial": (
        "onset,trial_type,TrialType,SSD\n0,go,0,0.000\n2,stop,1.0,0.199",
        {"event_column": "TrialType", "events": "stop=1", "isi_column": "SSD", "unit": "s"},
        [(None, None, None), (None, "stop", 199)],
    ),
    "frames": (
        "event,wait\nA,12\nB,30",
        {"isi_column": "wait", "frame_rate": 60},
        [(None, "A", 200), (None, "B", 500)],
    ),
    "codes": (
        "event,isi\nA,1\nB,2",
        {"isi_codes": {1: "0.4 s", 2: 800}},
        [(None, "A", 400), (None, "B", 800)],
    ),
    "practice": (
        "n,event,isi\n1,B,20\n2,A,30\n3,A,40",
        {"where": ["n>1", "event=a*"]},
        [(None, "A", 30), (None, "A", 40)],
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name):
    text, options, expected = LAYOUTS[name]
    assert outcomes(read(text, **options)) == expected


def test_runs_share_one_model_and_groups_one_time_scale(read):
    first, second = "who,event,isi\n1,A,100\n2,A,1600", "who,event,isi\n1,B,200"
    experiment = read(first, second, by="who")
    assert [outcomes(experiment, n) for n in (0, 1)] == [
        [(None, "A", 100), (None, "B", 200)],
        [(None, "A", 1600)],
    ]
    assert [(s.time_scale, s.events) for s in experiment.schedules] == [(0.1, ("A", "B"))] * 2
    assert "2 groups by who, with 3 runs" in experiment.describe()
    assert "Latencies run from 100 to 1600 ms" in experiment.describe()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("subID,event,isi\n1,A,30\n2,A,30", {}, "add --by subID"),
        ("cue_colour,event,isi\nred,A,30\nblue,A,30", {}, "add --cue-column cue_colour"),
        ("event,isi\nA,0\nB,0", {}, "every latency is 0"),
        ("event,cueFrames\nA,12", {"isi_column": "cueFrames"}, "add --frame-rate"),
        ("event,isi\nA,30\nnone,\nnone,", {}, "2 of 3 trials are omissions"),
        ("event,isi\ntone,30\ntone.,30", {}, "'tone.' is not read as 'tone'"),
        (
            "event,isi\noddball,30\noddball_hit,30",
            {"events": "oddball"},
            "is not read as 'oddball'",
        ),
        ("event\nA\nB", {}, "there are no latencies"),
        ("event,isi\n" + "A,30\n" * 20 + "A,9000", {}, "row 22.*--max-latency"),
        (CODES, VALUE | {"cue": "S 41", "events": "S 5?"}, "row 6.*belongs to no trial"),
    ],
)
def test_what_looks_wrong_is_pointed_out(read, text, options, message):
    with pytest.warns(UserWarning, match=message):
        read(text, **options)


@pytest.mark.filterwarnings("error")
def test_a_sound_file_gets_no_warning(read):
    assert read(
        "subID,cue,event,isi\n1,a,A,30\n1,b,B,30\n2,a,A,30", by="subID", cue_column="cue"
    ).cues == ["a", "b"]


def test_jitter_names_the_remedy(recwarn):
    def warns(latencies, preset):
        recwarn.clear()
        meetcuda.regressors(pd.DataFrame({"event": "A", "isi": latencies}), preset=preset, **TINY)
        return any("--preset steady" in str(warning.message) for warning in recwarn)

    assert warns([40, 130] * 10, "tuned")
    assert not warns([40, 130] * 10, "steady")
    assert not warns([40] * 20 + [130] * 20, "tuned")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CODES, VALUE | {"cue": "S 9?"}, "no row labelled 'S 9?'"),
        (CODES, VALUE | {"cue": "S 4?", "events": "a=S 5?,b=S 52"}, "both 'a' and 'b'"),
        (CODES, VALUE | {"cue": "S 4?", "stream": True}, "a stream has no cue"),
        ("event,isi\nA,1\nB,3", {"isi_codes": "1=400"}, "does not say what '3' stands for"),
        ("event,isi\nA,30", {"where": "event=B"}, "no row of"),
        ("event,isi\nA,30", {"where": "practice"}, "COLUMN=VALUE"),
        ("event,isi\nA,30", {"keep": "RT"}, "no column 'RT'"),
        ("event\nA", {"isi_column": "wait"}, "no column 'wait'"),
        (
            "who,event,isi\n1,A,30\n,A,30",
            {"by": "who"},
            "row 3, column 'who': this trial is in no group",
        ),
        ("c,event\n" + "".join(f"{n},A\n" for n in range(65)), {"cue_column": "c"}, "limit of 64"),
    ],
)
def test_mistakes_are_named(read, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, **options)


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_workbooks_and_data_frames_read_as_text_does(suffix, tmp_path):
    frame = pd.DataFrame(
        {
            "who": [7, 7, 8],
            "event": [1.0, np.nan, 2.0],
            "isi (s)": [0.125, np.nan, 1.25],
            "RT": [0.5, np.nan, 0.25],
        }
    )
    frame.to_csv(tmp_path / "a.csv", index=False, float_format="%g")
    with pd.ExcelWriter(tmp_path / f"a{suffix}") as book:
        pd.DataFrame({"notes": ["pilot"]}).to_excel(book, sheet_name="about", index=False)
        frame.to_excel(book, sheet_name="trials", index=False, startrow=2)
    text, *others = (
        meetcuda.regressors(source, by="who", keep="RT", **TINY)
        for source in (tmp_path / "a.csv", tmp_path / f"a{suffix}", frame, frame.set_index("who"))
    )
    np.testing.assert_array_equal(text[["isi", "RT", "who"]], frame[["isi (s)", "RT", "who"]])
    assert all(other.equals(text) for other in others)


def test_a_damaged_workbook_is_refused(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(InputError, match=r"spreadsheet .* cannot be read"):
        meetcuda.regressors(tmp_path / "a.xlsx")
