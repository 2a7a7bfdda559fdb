"""Small tables with the layouts of real experiments, each read as its owner means it."""

import re

import numpy as np
import pandas as pd
import pytest

import meetcuda
from meetcuda import InputError, TrialOptions
from meetcuda.lab.regressors.experiment import Experiment

TINY = {"seeds": 0, "params": {"n_neurons": 40}}


def events(*rows, header="onset duration value"):
    return "\n".join("\t".join(map(str, row)) for row in (header.split(), *rows))


@pytest.fixture
def read(tmp_path):
    def call(*texts, **options):
        paths = [tmp_path / f"run-{number}.tsv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        return Experiment.read(paths, TrialOptions(**options), fits_rates=True)

    return call


def outcomes(experiment, group=0):
    table, rows = experiment.table, experiment.table.groups[group]
    latencies = [None if np.isnan(ms) else ms for ms in table["isi_ms"][rows]]
    cues = table["cue"][rows]
    return list(zip(cues, table["event"][rows], latencies, strict=True))


def counting(who):
    return "".join(f"{who},{n},A,30\n" for n in range(1, 21))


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
    "two clock columns": (
        "event,cue.started,probe.started\nA,10.1,10.5\nB,13.2,14.4",
        {"onset_column": "cue.started", "event_onset_column": "probe.started", "unit": "s"},
        [(None, "A", 400), (None, "B", 1200)],
    ),
    "samples beside onsets": (
        "onset,duration,sample,trial_type\n0,0.2,500,cue\n0,0,850,A",
        {"cue": "cue", "onset_column": "sample", "sample_rate": 500},
        [("cue", "A", 500)],
    ),
    "a code for an omission": (
        events((1, 0, 3), (1.6, 0, 3), (2.2, 0, 4), (2.8, 0, 3)),
        VALUE | {"stream": True, "events": "tone=3,omission=4"},
        [(None, "tone", None), (None, "tone", 600), (None, None, None), (None, "tone", 600)],
    ),
    "a list in another column": (
        events((2.125, 0, "cue", "1,2"), (3.375, 0, "A", 1), header="onset duration value keys"),
        VALUE | {"cue": "cue"},
        [("cue", "A", 1250)],
    ),
    "NUL bytes in another row": (
        events((0, 0, "xx\0\0"), (1, 0, "A"), (1.5, 0, "B"), (2, 0, "A")),
        VALUE | {"stream": True, "events": "A,B"},
        [(None, "A", None), (None, "B", 500), (None, "A", 500)],
    ),
    "MNE's annotations": (
        "# MNE-Annotations\n# onset, duration, description\n1.0,0.0,A\n2.5,0.0,B",
        {"stream": True, "event_column": "description"},
        [(None, "A", None), (None, "B", 1500)],
    ),
    "a Presentation log": (
        "Scenario - a\n\nEvent Type\tCode\tTime\tTTime\nSound\tA\t10000\t0\nSound\tB\t25000\t0",
        {"stream": True, "event_column": "Code", "onset_column": "Time"},
        [(None, "A", None), (None, "B", 1500)],
    ),
    "screens between trials": (
        "event,isi,intro.rt,trials.thisN\n,,4.2,\nA,200,,0\n,,,1\nB,600,,2\n,,,2",
        {},
        [(None, "A", 200), (None, None, None), (None, "B", 600)],
    ),
    "files joined with their headers": (
        "event,isi\nA,200\nevent,isi\nB,600",
        {},
        [(None, "A", 200), (None, "B", 600)],
    ),
    "trial numbers out of order": (
        "block,trial,event,isi\n2,1,A,30\n1,2,A,20\n2,2,B,40\n1,1,B,10",
        {"unit": "ms"},
        [(None, "B", 10), (None, "A", 20), (None, "A", 30), (None, "B", 40)],
    ),
    "a condition on the events' rows alone": (
        events(
            *(
                (1, 0, "cue", "n/a"),
                (2, 0, "A", "practice"),
                (5, 0, "cue", "n/a"),
                (5.5, 0, "A", "main"),
            ),
            header="onset duration value phase",
        ),
        VALUE | {"cue": "cue", "where": "phase=main"},
        [("cue", "A", 500)],
    ),
    "a second column": (
        FACES,
        VALUE | {"cue": "cross", "events": "face", "event_name_column": "kind"},
        [("cross", "famous", 300), ("cross", "new", 400)],
    ),
    "an exact name": (
        "onset,feedback,Card,Feedback\n0,1,3,R\n4,n/a,0,-\n8,-1,6,L",
        {
            "cue_column": "Card",
            "event_column": "Feedback",
            "where": "Feedback!=-",
            "no_latency": True,
        },
        [("3", "R", None), ("6", "L", None)],
    ),
    "a row a trial": (
        "onset,trial_type,TrialType,SSD\n0,go,100,0.000\n2,stop,7.0,0.199\n4,stop,7,0.25",
        {"event_column": "TrialType", "events": "stop=7", "isi_column": "SSD", "unit": "s"},
        [(None, None, None), (None, "stop", 199), (None, "stop", 250)],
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
        ("subID,event,isi\n1,A,30\n2,A,30", {}, "add by=.subID"),
        ("cue_colour,event,isi\nred,A,30\nblue,A,30", {}, "add cue_column=.cue_colour"),
        ("event,isi\nA,0\nB,0", {}, "every latency is 0"),
        ("event,cueFrames\nA,12", {"isi_column": "cueFrames"}, "add frame_rate="),
        ("event,isi\nA,30\nnone,\nnone,", {}, "2 of 3 trials are omissions"),
        ("event,isi\ntone,30\ntone.,30", {}, "'tone.' is not read as 'tone'"),
        (
            "event,isi\noddball,30\noddball_hit,30",
            {"events": "oddball"},
            "is not read as 'oddball'",
        ),
        ("event\nA\nB", {}, "there are no latencies"),
        ("event,isi\n" + "A,30\n" * 20 + "A,9000", {}, "row 22.*max_latency="),
        (CODES, VALUE | {"cue": "S 41", "events": "S 5?"}, "row 6.*belongs to no trial"),
        ("event,isi\n" + "A,400\nA,800\n" * 50 + "A,3500", {}, "row 102.*compress all the others"),
        ("event,isi\n" + "A,3500\n" * 18 + "A,3800\n" * 2, {}, "hardly tell them apart"),
        ("ID,trial,event,isi\n" + counting("002") + counting("014"), {}, "add by=.ID"),
        ("code,n,event,isi\n" + counting("x") + counting("y"), {}, "'n' starts again.*by=.code"),
        ("who,event,isi\nkT4,A,30\nKt4,A,30", {"by": "who"}, "differ only in case"),
        ("event,isi,rt\nA,30,\n,,4\nB,30,", {}, "row 3.*left out, as screens"),
        ("event,isi,who\nA,30,p\n,,p\nB,30,p", {}, "row 3.*taken as omissions"),
        ("event,isi,ok\nA,30,1\nA,30,0\nB,30,1", {"where": "ok=1"}, "removed 1 trial.*fit_where="),
        (
            "event,isi,start\nA,30,1000\nnone,,\nA,30,3000",
            {"onset_column": "start"},
            "row 3.*'start'",
        ),
        ("event,isi,onset\nA,30,700\nA,30,510\nA,30,512\nA,30,620\nA,30,580", {}, "neither rise"),
        (
            events((1000, 0, "A"), (1275, 0, "A")),
            VALUE | {"stream": True},
            "275 s apart.*sample_rate=",
        ),
        (
            events(*((2 * n, 0, "n/a" if n == 3 else "A") for n in range(8))),
            VALUE | {"stream": True},
            "row 5.*where a stimulus was due",
        ),
    ],
)
def test_what_looks_wrong_is_pointed_out(read, text, options, message):
    with pytest.warns(UserWarning) as notes:  # noqa: PT030
        read(text, **options)
    assert any(re.search(message, str(note.message)) for note in notes)


def test_blocks_that_count_their_trials_afresh_get_no_note(read):
    assert len(read("block,trial,event,isi\n" + counting(1) + counting(2)).table) == 40


def test_identities_are_verbatim(read):
    table = read("who,event,isi\n1.10,A,30\n1.1,A,30\n007,A,30\n7,A,30", by="who").table
    assert table["participant"].tolist() == ["1.10", "1.1", "007", "7"]
    assert table["group"].tolist() == [1, 2, 3, 4]


def test_files_with_one_name_stay_apart(tmp_path):
    for study in ("one", "two"):
        (tmp_path / study).mkdir()
        (tmp_path / study / "a.csv").write_text("event,isi\nA,30")
    table = meetcuda.trials(sorted(tmp_path.glob("*/a.csv")), by="file")
    assert table[["file", "group"]].to_numpy().tolist() == [["one/a.csv", 1], ["two/a.csv", 2]]


def test_a_clock_that_restarts_begins_a_run_and_sorting_by_condition_does_not():
    onsets = np.cumsum(np.random.default_rng(0).uniform(1, 1.4, (2, 12)), axis=1).round(3)
    labels = ["low"] * 12 + ["high"] * 12
    blocks = pd.DataFrame({"onset": onsets.ravel(), "trial_type": labels})
    with pytest.warns(UserWarning, match="the clock starts again 1 time"):
        table = meetcuda.trials(blocks, stream=True)
    assert (table.event.tolist(), table.run.tolist()) == (labels, [1] * 12 + [2] * 12)
    assert meetcuda.trials(blocks.assign(block=table.run), stream=True).run.max() == 2

    labels = ["low", "low", "high"] * 8
    by_condition = blocks.assign(onset=np.arange(24), trial_type=labels).sort_values(
        "trial_type", kind="stable"
    )
    assert meetcuda.trials(by_condition, stream=True).event.tolist() == labels


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (
            {"cue_time": [20_000, 22_500], "duration": None},
            {"onset_column": "cue_time", "unit": "ms"},
        ),
        ({"onset": [20, 22.5], "duration": 1}, {"unit": "ms"}),
        ({"onset": [20, 22.5]}, {}),
        ({"onset": [20_000, 22_500]}, {}),
    ],
)
def test_onsets_get_the_unit_that_fits_the_latencies(columns, options):
    table = meetcuda.trials(pd.DataFrame({"event": "A", "isi": 550} | columns), **options)
    assert table.onset_ms.tolist() == [20_000, 22_500]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"Brain Vision Data Exchange Marker File, Version 1.0\n", "BrainVision"),
        ("*** Header Start ***\n".encode("utf-16"), "E-Prime"),
        (b'[{"event": "a"}]', "JSON"),
        (b"MATLAB 5.0 MAT-file\0\1", "MATLAB"),
        (b"$FL2@(#) SPSS\0", "SPSS"),
        (b"\x80\x04\x95", "pickle"),
    ],
)
def test_other_formats_are_named(content, name, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*does not read; "):
        meetcuda.trials(tmp_path / "a")


def test_every_sheet_is_read_or_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        for name in ("morning", "evening"):
            pd.DataFrame({"event": ["A", "B"], "isi": 600}).to_excel(book, sheet_name=name)
    with pytest.warns(UserWarning, match="only the sheet 'morning'.*not 'evening'"):
        sheets = meetcuda.trials(path).attrs["ledger"]["sheets"]
    assert sheets == {"used": ["morning"], "left_out": {"with the same columns": ["evening"]}}
    assert meetcuda.trials(path, sheet="*").run.tolist() == [1, 1, 2, 2]


def test_jitter_names_the_remedy(recwarn):
    def warns(latencies, preset):
        recwarn.clear()
        meetcuda.regressors(pd.DataFrame({"event": "A", "isi": latencies}), preset=preset, **TINY)
        return any('preset="steady"' in str(warning.message) for warning in recwarn)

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
        (
            "c,event\n" + "".join(f"{n},A\n" for n in range(65)),
            {"cue_column": "c", "no_latency": True},
            "limit of 64",
        ),
    ],
)
def test_mistakes_are_named(read, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, **options)


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
@pytest.mark.filterwarnings("ignore:.*taken as omissions")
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


def test_a_row_of_units_under_the_header_is_pointed_out():
    trials = pd.DataFrame({"cue": ["-", *"xy" * 4], "event": ["-", *"AB" * 4]})
    with pytest.warns(UserWarning, match="omission after the cue '-'"):
        meetcuda.trials(trials, cue_column="cue", events="A,B", no_latency=True)
