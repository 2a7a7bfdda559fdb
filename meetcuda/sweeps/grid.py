"""What a sweep covers, and reading that from TOML."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from meetcuda.arguments import listed, plain
from meetcuda.errors import InputError, check_known, located, warn
from meetcuda.limits import MAX_SWEEP_RUNS, MAX_SWEEP_SETTINGS, check_limit
from meetcuda.meet.job import Job
from meetcuda.meet.recording import Recording
from meetcuda.meet.setup import Setup, as_schedule
from meetcuda.model.parameters import Parameters, overrides, resolve
from meetcuda.model.rules import as_rule
from meetcuda.simulation.settings import as_seeds, resolve_model, warn_of_idle_eligibility
from meetcuda.storage.numbers import parse_ranges
from meetcuda.storage.text import read_toml
from meetcuda.task.builtin import SCHEDULES
from meetcuda.task.schedule import Schedule

KEYS = ("schedules", "rules", "seeds", "preset", "vary", "params", "grid", "record")
SINGULARS = {"schedule": "schedules", "rule": "rules", "seed": "seeds"}
WAYS_TO_VARY = ("together", "one-at-a-time")


@dataclass(frozen=True)
class Grid:
    """Every setting of `axes`, under every rule, on every schedule, for every seed.

    Attributes:
        params: The values that all runs share, the preset's among them.
        vary: "together" crosses the axes. "one-at-a-time" moves each alone from `params`.
    """

    schedules: tuple[Schedule, ...]
    rules: tuple[str, ...]
    seeds: tuple[int, ...]
    preset: str
    params: Mapping[str, Any]
    axes: Mapping[str, list[Any]]
    vary: str
    recording: Recording

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = [len(values) for values in self.axes.values()]
        settings = lengths if self.vary == "together" else [sum(lengths)]
        return (*settings, len(self.rules), len(self.schedules), len(self.seeds))

    def settings(self) -> Iterator[dict[str, Any]]:
        if self.vary == "together":
            for values in itertools.product(*self.axes.values()):
                yield dict(zip(self.axes, values, strict=True))
        else:
            yield from ({name: value} for name, values in self.axes.items() for value in values)

    def setup(self, setting: Mapping[str, Any], rule: str, schedule: Schedule) -> Setup:
        parameters = resolve("paper", {**self.params, **setting})
        return Setup(schedule, parameters, rule, self.preset, self.recording)

    def setups(self) -> Iterator[Setup]:
        for setting in self.settings():
            for rule, schedule in itertools.product(self.rules, self.schedules):
                where = [f"{name} = {value!r}" for name, value in setting.items()]
                with located(", ".join([*where, f"schedule {schedule.name}"])):
                    setup = self.setup(setting, rule, schedule)
                yield setup

    def jobs(self) -> Iterator[Job]:
        """In the order of `shape`."""
        return (Job(setup, seed) for setup in self.setups() for seed in self.seeds)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "schedules": [schedule.to_json() for schedule in self.schedules],
            "recording": asdict(self.recording),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Grid":
        return cls(
            schedules=tuple(map(Schedule.from_json, stored["schedules"])),
            rules=tuple(stored["rules"]),
            seeds=tuple(stored["seeds"]),
            recording=Recording(**stored["recording"]),
            **{name: stored[name] for name in ("preset", "params", "axes", "vary")},
        )


def read_grid(source: Path | Mapping[str, Any]) -> Grid:
    """From a TOML file, or a mapping with the same keys."""
    if isinstance(source, Mapping):
        return _parse(source, Path())
    document = read_toml(source)
    with located(source):
        return _parse(document, source.parent)


def _parse(document: Mapping[str, Any], folder: Path) -> Grid:
    given = {SINGULARS.get(key, key): value for key, value in document.items()}
    if len(given) < len(document):
        raise InputError("a key is given both in the singular and in the plural")
    for key in given:
        check_known("key", key, KEYS)
    if "schedules" not in given:
        raise InputError('no schedules are given; add a line such as schedules = ["fig7"]')
    preset, vary = plain(given.get("preset", "paper")), plain(given.get("vary", "together"))
    check_known("way to vary", vary, WAYS_TO_VARY)
    params, axes = _table(given, "params"), _table(given, "grid")
    for name in axes:
        check_known("parameter", name, Parameters.model_fields)
        if name in params and vary == "together":
            raise InputError(f"{name} is both under [params] and under [grid]")
    axes = {name: _listed(name, values) for name, values in axes.items()}
    if vary != "together" and not axes:
        raise InputError("there is nothing under [grid] to vary")

    first = {name: values[0] for name, values in axes.items() if vary == "together"}
    parameters, default_rule = resolve_model(None, preset, params | first, None)
    schedules = [
        as_schedule(_beside(folder, entry), parameters, None, preset)
        for entry in _listed("schedules", given["schedules"])
    ]
    _listed("the names of the schedules", [schedule.name for schedule in schedules])
    rules = _listed("rules", given.get("rules", default_rule))
    grid = Grid(
        schedules=tuple(schedules),
        rules=tuple(_listed("rules", [as_rule(rule).name for rule in rules])),
        seeds=as_seeds(given.get("seeds", 0)),
        preset=preset,
        params=parameters.model_dump(),
        axes=axes,
        vary=vary,
        recording=_recording(_table(given, "record")),
    )
    check_limit("runs", math.prod(grid.shape), MAX_SWEEP_RUNS)
    check_limit("settings", math.prod(grid.shape[:-1]), MAX_SWEEP_SETTINGS)
    for _ in grid.setups():  # making each one checks it
        pass
    _warn_of_idle_axes(grid)
    if "eligibility_ms" not in axes:
        warn_of_idle_eligibility(grid.rules, preset, params | first)
    return grid


def _warn_of_idle_axes(grid: Grid) -> None:
    """Identical runs would look like a finding."""
    blocks = [block for schedule in grid.schedules for block in schedule.blocks]
    for name in grid.axes:
        if all(name in overrides(block.params) for block in blocks):
            warn(f"sweeping {name} has no effect: every block sets its own")
    if "eligibility_ms" in grid.axes and not any(as_rule(r).eligibility for r in grid.rules):
        warn("sweeping eligibility_ms has no effect: it is for the rule 'eligibility'")


def _table(given: Mapping[str, Any], key: str) -> dict[str, Any]:
    table = given.get(key, {})
    if isinstance(table, Parameters):
        return overrides(table)
    if not isinstance(table, Mapping):
        raise InputError(f"{key} must be a table; write its entries under [{key}]")
    return dict(table)


def _listed(name: str, values: Any) -> list[Any]:
    values = listed(f"values of {name}", values, MAX_SWEEP_SETTINGS)
    if not values:
        raise InputError(f"{name} is an empty list")
    counts = Counter(value for value in values if isinstance(value, str | int | float | None))
    if repeated := [value for value, count in counts.items() if count > 1]:
        raise InputError(f"{repeated[0]!r} stands twice in {name}")
    return values


def _beside(folder: Path, schedule: Any) -> Any:
    """A schedule's file is looked for next to the sweep's."""
    is_file = isinstance(schedule, str) and schedule not in SCHEDULES and Path(schedule).suffix
    return folder / schedule if is_file else schedule


def _recording(table: dict[str, Any]) -> Recording:
    for key, value in table.items():
        check_known("key of [record]", key, [field.name for field in fields(Recording)])
        if key in ("neurons", "trials") and isinstance(value, str):
            table[key] = parse_ranges(value, key)
    return Recording(**{"traces": False, **table})
