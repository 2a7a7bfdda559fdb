"""Brings real latencies within the model's trial, and says when that loses something."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from meetcuda.errors import InputError, check_known, located, option, spelled
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.limits import MAX_CUES, MAX_TRIALS, check_limit
from meetcuda.model.parameters import LOG_TIME_PRESETS, Parameters
from meetcuda.storage.notes import note
from meetcuda.task.schedule import LOG_LONGEST_MS, MS_PER_UNIT, Schedule, on_log_scale

OUTLYING = 5
"""A latency this many times the usual longest is more likely a break."""
RARE = 0.02
# Latencies that differ by less than either of these are the same one, measured twice.
JITTER_MS, JITTER_SHARE = 50, 0.05
FAST_TIMING_RATE = 1


def _fitting(longest: float, p: Parameters) -> float:
    """The largest of 1, 0.5, 0.2, 0.1 and so on that brings this latency within the trial."""
    if (latest := p.post_cue_ms - p.event_ms) <= 0:
        raise InputError("event_ms leaves no room for a latency within post_cue_ms")
    ladder = (digit / 10**power for power in count(1) for digit in (10, 5, 2))
    return next(scale for scale in ladder if longest * scale <= latest)


def same_latency(ms: np.ndarray) -> bool:
    """Whether these differ by no more than a screen's refresh and a trigger's delay."""
    known = ms[~np.isnan(ms)]
    return not len(known) or np.ptp(known) <= min(JITTER_MS, JITTER_SHARE * known.max())


def readiness_advice(table: TrialTable) -> list[str]:
    if all(same_latency(table["isi_ms"][group]) for group in table.groups):
        return []
    preset = option("preset", "anticipation")
    return [f"The latencies vary: {preset} models how ready people are for each."]


def wanted_scale(table: TrialTable, preset: str) -> float | str | None:
    return table.about.time_scale or ("log" if preset in LOG_TIME_PRESETS else None)


def choose_time_scale(table: TrialTable, p: Parameters, given: float | str | None) -> float | str:
    latencies = table["isi_ms"][table.timed]
    if isinstance(given, str):
        check_known("time scale", given, ["log"])
        _fitting(0, p)
        if len(beyond := np.flatnonzero(table["isi_ms"] > LOG_LONGEST_MS)):
            note(
                f"{table.place(beyond[0])}: the logarithmic time scale ends at "
                f"{_shown(table, LOG_LONGEST_MS)}, so the latency counts as that on "
                f"{counted(len(beyond), 'trial')}; if these are breaks, set {option('max_latency')}"
            )
        return given
    scale = _fitting(latencies.max(initial=0), p) if given is None else given
    if not 0 < scale < math.inf:
        raise InputError(f"{spelled('time_scale')} is {scale}; it must be above 0")
    if len(latencies) and given is None and not _note_stray(table, p, scale):
        _note_blur(table, p, scale)
    return scale


def _shown(table: TrialTable, ms: float) -> str:
    return f"{ms / MS_PER_UNIT[table.about.unit]:g} {table.about.unit}"


def _note_stray(table: TrialTable, p: Parameters, scale: float) -> bool:
    latencies, trial = table["isi_ms"][table.timed], int(np.nanargmax(table["isi_ms"]))
    most, nearly_all = np.quantile(latencies, [0.9, 1 - RARE], method="lower")
    longest = latencies.max()
    sets_the_scale = longest > 1.5 * nearly_all and _fitting(nearly_all, p) > scale
    outlying = longest > OUTLYING * most > 0 and len(latencies) >= 10
    if not (outlying or (sets_the_scale and len(latencies) * RARE >= 0.5)):
        return False
    note(
        f"{table.place(trial)}: this latency, {_shown(table, longest)}, is far longer than most, "
        f"and would compress all the others; if it is a break, set {option('max_latency')}"
    )
    return True


def _note_blur(table: TrialTable, p: Parameters, scale: float) -> None:
    low, high = np.quantile(table["isi_ms"][table.timed], [RARE, 1 - RARE], method="nearest")
    if scale < 1 and max(JITTER_MS, JITTER_SHARE * high) < high - low < p.event_ms / scale / 3:
        note(
            f"the latencies run from {_shown(table, low)} to {_shown(table, high)}, and at this "
            f"time scale an event's window is {_shown(table, p.event_ms / scale)} long, so the "
            "model can hardly tell them apart; shorten event_ms, or lengthen post_cue_ms"
        )


def schedule_of(
    table: TrialTable, trials: slice, p: Parameters, scale: float | str, name: str
) -> Schedule:
    """These trials in model time, with each latency rounded to a step."""
    cues, latest = table["cue"][trials], p.post_cue_ms - p.event_ms
    with located(table["file"][trials.start]):
        check_limit("trials", len(cues), MAX_TRIALS)
        check_limit("cues", len(set(cues)), MAX_CUES)
    labels: dict[str, Any] = {"time_unit": table.about.unit}
    if isinstance(scale, str):
        scaled = on_log_scale(table["isi_ms"][trials].clip(max=LOG_LONGEST_MS), latest)
        labels["log_span_ms"] = latest
    else:
        scaled, labels["time_scale"] = table["isi_ms"][trials] * scale, scale
    if (scaled >= latest + p.dt_ms / 2).any():
        longest, name = int(np.nanargmax(scaled)), spelled("time_scale")
        raise InputError(
            f"{table.place(trials.start + longest)}: at {name} {scale:g} this latency is "
            f"{scaled[longest]:g} ms, and the model's latest is {latest:g} ms; lower {name} "
            "or raise post_cue_ms"
        )
    rounded = (np.round(scaled / p.dt_ms) * p.dt_ms).tolist()
    outcomes = [
        event and (event, None if math.isnan(ms) else ms)
        for event, ms in zip(table["event"][trials], rounded, strict=True)
    ]
    named = cues.tolist() if all(cues) else None
    schedule = Schedule.from_sequence(outcomes, table.about.events, name, named)
    return replace(schedule, **labels)


def note_jitter(schedules: Sequence[Schedule], p: Parameters) -> None:
    """A fast timing readout expects whichever latency came last."""
    if p.learning_rate_when <= FAST_TIMING_RATE:
        return
    for schedule in schedules:
        seen = defaultdict(list)
        for index, outcome in enumerate(schedule.sequence or ()):
            if outcome and outcome[1] is not None:
                cue = schedule.cue_sequence and schedule.cue_sequence[index]
                seen[cue, outcome[0]].append(outcome[1])
        # A change between blocks is no jitter, so it is the change from trial to trial that counts.
        changes = np.concatenate([[], *(np.abs(np.diff(latencies)) for latencies in seen.values())])
        if len(changes) and changes.mean() > p.event_ms / 4:
            steady = option("preset", "steady")
            note(
                "the latencies vary from trial to trial, and at this learning_rate_when the model "
                f"may predict their timing worse than by predicting nothing; use {steady}"
            )
            return
