"""Groups of options that several commands share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from meetcuda.errors import InputError, check_known
from meetcuda.lab.trials.options import TrialOptions

if TYPE_CHECKING:
    from meetcuda.meet.recording import Recording


Changes = Annotated[tuple[str, ...], Parameter(consume_multiple=True, show_default=False)]


def parse_changes(entries: Changes) -> dict[str, str]:
    params = {}
    for entry in entries:
        name, equals, value = (piece.strip() for piece in entry.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {entry!r}")
        if name in params:
            raise InputError(f"{name} is set twice")
        params[name] = value
    return params


@Parameter(name="*", group=Group("Model", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The model to run.

    Args:
        rule: hebbian, calibrated, eligibility, force, offline or single; by default the preset's.
        preset: paper, stimulus, tuned, steady for varying latencies, or anticipation.
        set: KEY=VALUE, to replace one parameter. May be repeated.
    """

    rule: str | None = None
    preset: str = "paper"
    set: Changes = ()

    def keywords(self) -> dict[str, Any]:
        return {"rule": self.rule, "preset": self.preset, "params": parse_changes(self.set)}


@Parameter(name="*", group=Group("Machine", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class MachineOptions:
    """Where to run it.

    Args:
        backend: auto, cpu, cuda or reference.
        threads: How many networks run at once on the CPU; by default one a core.
    """

    backend: str = "auto"
    threads: int | None = None


@Parameter(name="*", group=Group("Recording", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class RecordOptions:
    """What to keep.

    Args:
        record: Any of spikes, voltage, recovery, synaptic_current, trace and weights, with commas.
        record_neurons: Whose spikes and variables, such as 0-49; by default all.
        record_trials: In which trials, such as 1,100; by default all.
        no_traces: Leave out when, prediction and target, which are most of a result's size.
    """

    record: str | None = None
    record_neurons: str | None = None
    record_trials: str | None = None
    no_traces: bool = False

    def recording(self) -> "Recording":
        from meetcuda.meet.recording import Recording
        from meetcuda.storage.numbers import parse_ranges
        from meetcuda.storage.schema import RECORDED_VARIABLES

        names = [name.strip() for name in self.record.split(",")] if self.record else []
        for name in names:
            check_known("thing to record", name, ("spikes", "weights", *RECORDED_VARIABLES))
        return Recording(
            spikes="spikes" in names,
            weights="weights" in names,
            variables=[name for name in names if name in RECORDED_VARIABLES],
            neurons=parse_ranges(self.record_neurons, "neurons") if self.record_neurons else None,
            trials=parse_ranges(self.record_trials, "trials") if self.record_trials else None,
            traces=not self.no_traces,
        )


Reading = Annotated[TrialOptions, Parameter(name="*", group=Group("Real trials", sort_key=4))]
