"""Which labels are events, which are omissions, and which are no trials."""

import numpy as np
import pandas as pd
import pytest
from rapidfuzz.distance import OSA

import meetcuda

STREAMS = {"onsets": {"onset": np.arange(8)}, "latencies": {"isi": 500}, "neither": {}}


def events_of(table):
    return table.event.fillna("omitted").tolist()


@pytest.mark.parametrize("labels", [["+", "-"], ["ba", "na"], ["-", "0"]])
@pytest.mark.parametrize("stream", [False, True])
def test_only_the_manuals_words_are_omissions(labels, stream):
    frame = pd.DataFrame({"event": [*labels, *labels, "none"], "isi": 500})
    table = meetcuda.trials(frame, stream=stream)
    assert events_of(table) == events_of(meetcuda.trials(table)) == [*labels, *labels, "omitted"]


@pytest.mark.parametrize("times", STREAMS)
@pytest.mark.parametrize("filler", ["cross", "-", None])
def test_in_a_stream_an_unlisted_label_is_no_trial(times, filler, recwarn):
    labels = [label for tone in ("low", "high", "omission", "low") for label in (filler, tone)]
    frame = pd.DataFrame({"event": labels} | STREAMS[times])
    table = meetcuda.trials(frame, stream=True, events="low,high", no_latency=True)
    assert events_of(table) == ["low", "high", "omitted", "low"]
    assert sum(table.attrs["ledger"]["rows"]["left_out"].values()) == 4
    assert not recwarn.list


def test_an_unlisted_none_in_a_stream_is_pointed_out():
    frame = pd.DataFrame({"onset": range(3), "event": ["low", "none", "low"]})
    with pytest.warns(UserWarning, match="add omission=none to events="):
        assert len(meetcuda.trials(frame, stream=True, events="low")) == 2
    assert len(meetcuda.trials(frame, stream=True, events="low,omission=none")) == 3


@pytest.mark.parametrize("options", [{"cue": "cue"}, {"stream": True, "events": "shock"}])
def test_events_keep_their_durations_when_cues_are_instants(options):
    rows = {"onset": [0, 4, 10, 14], "duration": [6, 1.5] * 2, "trial_type": ["cue", "shock"] * 2}
    table = meetcuda.trials(pd.DataFrame(rows), duration_column="none", **options)
    assert (set(table.duration_ms), set(table.event_duration_ms)) == ({0}, {1500})


@pytest.mark.parametrize("screens", [2, 3])
def test_picking_one_screen_of_each_trial_loses_none(screens):
    pitch = np.random.default_rng(0).permutation(["up", "down"] * 10)
    frame = pd.DataFrame({"screen": np.tile(range(screens), 20), "event": pitch.repeat(screens)})
    frame["ok"] = frame.index // screens != 7
    for source in (frame, meetcuda.trials(frame, no_latency=True)):
        assert len(meetcuda.trials(source, where="screen=1", no_latency=True)) == 20
        with pytest.warns(UserWarning, match="removed 1 trial from"):
            meetcuda.trials(source, where=["screen=1", "ok=True"], no_latency=True)
    every_other = frame.assign(event=np.resize(pitch, len(frame)))
    with pytest.warns(UserWarning, match=f"removed {19 * (screens - 1)} trials"):
        meetcuda.trials(every_other, where="screen=1", no_latency=True)


def test_work_grows_with_the_rows_however_many_labels_differ(monkeypatch):
    comparisons, distance = [], OSA.distance
    monkeypatch.setattr(OSA, "distance", lambda *a, **k: comparisons.append(1) or distance(*a, **k))

    def work(count):
        comparisons.clear()
        labels = [f"{kind};n={n}" for n in range(count) for kind in ("appear", "hit", "press")]
        frame = pd.DataFrame({"onset": range(3 * count), "duration": 0, "trial_type": labels})
        table = meetcuda.trials(frame, cue="cue=appear*", events="hit=hit*", response="press*")
        assert set(table.rt_ms) == {1000}
        return len(comparisons), len(table.columns)

    (few, columns), (many, same_columns) = work(100), work(400)
    assert 0 < many <= 4 * few
    assert columns == same_columns


def test_a_label_of_one_character_is_no_typo_of_another():
    frame = pd.DataFrame({"onset": range(5), "event": [1, 2, 9, 1, 2]})
    assert len(meetcuda.trials(frame, stream=True, events="1,2")) == 4
