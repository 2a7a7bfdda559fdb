"""One network that is trained in stages, saved and loaded."""

import threading
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from meetcuda.arguments import listed, named, plain, real_number
from meetcuda.backends.base import Backend
from meetcuda.backends.layout import PATHWAYS, READOUT_ROWS, State, initial_state
from meetcuda.errors import InputError, check_known, option
from meetcuda.limits import MAX_CUES
from meetcuda.meet.checkpoint import state_arrays, state_from, state_path
from meetcuda.meet.job import Job
from meetcuda.meet.recording import Recording
from meetcuda.meet.result import build_result
from meetcuda.meet.run import finish_jobs
from meetcuda.meet.setup import ScheduleLike, Setup, as_schedule
from meetcuda.model.network import Network, draw_network
from meetcuda.model.parameters import (
    FIXED_PARAMETERS,
    NETWORK_PARAMETERS,
    Overrides,
    Parameters,
    resolve,
)
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.attributes import Guarded
from meetcuda.simulation.engine import draw_member
from meetcuda.simulation.settings import as_seeds, resolve_model, shape_of, warn_of_other_rules
from meetcuda.simulation.threads import Progress
from meetcuda.storage.arrays import load_arrays, save_arrays
from meetcuda.storage.files import check_output
from meetcuda.storage.folders import read_manifest
from meetcuda.storage.formats import CHECKPOINT, MODEL
from meetcuda.task.schedule import event_names

if TYPE_CHECKING:
    from meetcuda.lab.trials.options import TrialOptions
    from meetcuda.simulation.simulator import Simulator

_FACTS = ("seed", "rule", "preset", "events", "cues", "blocks", "trials", "time_scale")


class Model(Guarded):
    """A network with what it has learned. Training in stages gives the same bits as one run.

    Between two stages you can assign to `parameters`, `rule`, `network` and `seed`. What it has
    learned carries over, and a change that would lose it is refused. So a trained model keeps its
    network under a new seed, which gives only new pauses, events and noise.

    Args:
        seed: It fixes the network, the pauses and the events.
        rule: The learning rule; the preset's own if None.
        preset: "paper", "stimulus", "tuned", "steady" or "anticipation".
        params: Values that replace the preset's.
        network: Your own, in place of the one that the seed draws.
        events: The channels' names; those of the first schedule if left out.
        cues: The cues' names, likewise.

    Attributes:
        parameters: All of them. Assign a dict to change some, or a `Parameters` to replace all.
        blocks: How many blocks it has been through.
        trials: How many trials it has been through.
        time_scale: That of the last file of real trials, which later files then share.

    Examples:
        >>> model = meetcuda.Model(seed=0, preset="tuned")
        >>> first, second = model.train("fig4h"), model.train("fig4g")
        >>> int(second.trial[0])
        101
        >>> model.parameters = {"learning_rate_when": 20, "bias_mean": 4}
    """

    _advice = "assign a dict of new values to its `parameters`, or make a new one"

    def __init__(
        self,
        seed: int = 0,
        *,
        rule: str | Rule | None = None,
        preset: str = "paper",
        params: Overrides = None,
        network: Network | None = None,
        events: Sequence[str] = (),
        cues: Sequence[str] = (),
    ) -> None:
        self.parameters, self.rule = resolve_model(rule, preset, params, network)
        (self.seed,) = as_seeds([seed])
        self.preset, self.events = plain(preset), event_names(events)
        self.cues = _cue_names(cues)
        self.time_scale: Any = None
        self.network = network or draw_network(self.parameters, self.seed)
        self.blocks = self.trials = 0
        self._learned: tuple[State, np.ndarray] | None = None
        warn_of_other_rules(self.rule, resolve(preset), self.parameters)
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        return (
            f"Model(seed={self.seed}, rule={self.rule!r}, {self.network}, {self.trials:,} trials)"
        )

    def __getstate__(self) -> Any:
        return self._attributes()

    def __setstate__(self, stored: Any) -> None:
        self._take_attributes(stored)
        self._lock = threading.Lock()

    def _assign(self, name: str, value: Any) -> None:
        if name not in (*_FACTS, "parameters", "network") or "_lock" not in vars(self):
            super()._assign(name, value)
            return
        # Waiting would hang a progress callback, whose `train` holds the lock.
        if not self._lock.acquire(blocking=False):
            raise InputError(f"{name} cannot change while the model is being trained")
        try:
            vars(self).update(self._changes(name, plain(value)))
        finally:
            self._lock.release()

    def _changes(self, name: str, value: Any) -> dict[str, Any]:
        """All that becomes different with this assignment."""
        match name:
            case "parameters":
                return self._with_parameters(value)
            case "rule":
                value = as_rule(value).name
            case "network":
                self._check_network(value)
            case "seed":
                (value,) = as_seeds([value])
                if not self._learned and self._is_drawn(self.parameters):
                    return {name: value, "network": draw_network(self.parameters, value)}
            case "events" | "cues":
                value = event_names(value) if name == "events" else _cue_names(value)
                count = max(1, len(getattr(self, name)))
                if self._learned and len(value) != count and value != getattr(self, name):
                    raise InputError(f"the model has learned {count} {name}; give as many names")
            case "preset" | "blocks" | "trials" if value != getattr(self, name):
                raise InputError(f"{name} tells how the model came to be; {self._advice}")
            case "time_scale" if value is not None and str(value) != "log":
                if real_number(name, value) <= 0:
                    raise InputError(f"time_scale is {value}; it must be above 0")
        return {name: value}

    def _with_parameters(self, given: Overrides) -> dict[str, Any]:
        old, network = self.parameters, self.network
        values = given if isinstance(given, Parameters) else named("parameters", given, "names")
        new = resolve("paper", dict(old) | dict(values))
        changed = {name for name, value in new if value != getattr(old, name)}
        if new.n_neurons == network.n_neurons:
            changed.discard("n_neurons")
        if self._learned and (fixed := sorted(changed & FIXED_PARAMETERS)):
            whole = ". A dict changes only those it names" if isinstance(given, Parameters) else ""
            raise InputError(
                f"{fixed[0]} is {getattr(old, fixed[0]):g} and cannot become "
                f"{getattr(new, fixed[0]):g} in a trained model, because it sets a shape, the "
                f"wiring or the first state{whole}"
            )
        if shaping := sorted(changed & NETWORK_PARAMETERS):
            if self._is_drawn(old):
                network = draw_network(new, self.seed)
            elif not self._is_drawn(new):
                raise InputError(
                    f"{shaping[0]} only shapes a drawn network, and this one is not what seed "
                    f"{self.seed} draws; assign another to `network`"
                )
        warn_of_other_rules(self.rule, old, new)
        return {"parameters": new, "network": network}

    def _is_drawn(self, p: Parameters) -> bool:
        """Whether its seed draws its network under these parameters."""
        same_size = p.n_neurons == self.network.n_neurons
        return same_size and draw_network(p, self.seed).digest == self.network.digest

    def _present_state(self) -> State:
        """Under a new rule the weights carry over. If FORCE begins here, so does its matrix P."""
        if not self._learned:
            return self._first_state()
        state = self._learned[0]
        if bool(state.covariance.size) == as_rule(self.rule).least_squares:
            return state
        return state._replace(covariance=self._first_state().covariance)

    def _first_state(self) -> State:
        shape = shape_of(self.network, len(self.events), self.rule, max(1, len(self.cues)))
        dtype = self._learned[0].neurons.dtype if self._learned else np.float32
        return initial_state(draw_member(self.parameters, self.seed, self.network), shape, dtype)

    def _check_network(self, network: Network) -> None:
        if not isinstance(network, Network):
            raise InputError(f"network is a {type(network).__name__}, not a meetcuda.Network")
        sizes = [(one.n_neurons, one.pool_size) for one in (network, self.network)]
        if self._learned and sizes[0] != sizes[1]:
            raise InputError(f"the model has learned on a {self.network}, and this is a {network}")

    def train(
        self,
        schedule: ScheduleLike,
        *,
        backend: str | Backend = "auto",
        record: Recording | None = None,
        reading: "TrialOptions | None" = None,
        progress: Progress | None = None,
    ) -> xr.Dataset:
        """Go through further blocks. After an error the model is as it was.

        Args:
            schedule: A built-in name, a list of `Block`, or a file.
            backend: "auto", "cpu", "cuda" or "reference".
            record: What to keep besides the predictions.
            reading: How to read `schedule`, if it is a file of real trials.
            progress: Called with the trials done and the trials in all.

        Returns:
            The result of these blocks, as from `run`.
        """
        with self._lock:
            p = self.parameters
            blocks = as_schedule(schedule, p, reading, self.preset, self.time_scale)
            events, cues = self.events or blocks.events, self.cues or blocks.cues
            blocks = replace(blocks, events=events, cues=cues)
            if self.trials and blocks.cue_count > max(1, len(self.cues)):
                raise InputError(
                    "this model has the readouts of one cue; name all when you make it, with "
                    f"{option('cues')}"
                )
            so_far = self.network, self.blocks, self.trials
            job = Job(
                Setup(blocks, p, self.rule, self.preset, record or Recording(), *so_far), self.seed
            )
            if self._learned:
                job.state, job.tally = self._present_state(), self._learned[1].copy()
            result = build_result([job], finish_jobs([job], backend, 1, progress))
            vars(self).update(
                _learned=(job.state, job.tally),
                events=blocks.events,
                cues=blocks.cues,
                time_scale=blocks.scale if blocks.sequence else self.time_scale,
                blocks=self.blocks + len(blocks.blocks),
                trials=self.trials + blocks.trials,
            )
            return result

    def simulator(self, cue: str | None = None, *, backend: str | Backend = "auto") -> "Simulator":
        """A copy of its present state, for your own arrays. The model is left as it is.

        Input 0 is the cue, and then comes one input for each of `events`, with the network's cue
        and stimulus weights. There is an output for each event. It learns by FORCE if the model
        does, and otherwise by the plain Hebbian rule, under the gate that you give it.

        Args:
            cue: Whose readouts it gets, if the model has several cues.
            backend: "auto", "cpu", "cuda" or "reference".

        Examples:
            >>> model = meetcuda.Model(preset="tuned")
            >>> _ = model.train("fig4a")
            >>> inputs = np.zeros((330, 3))
            >>> inputs[100:130, 0] = 1
            >>> model.simulator().run(inputs).outputs.shape
            (1, 330, 2)
        """
        from meetcuda.simulation.simulator import simulator_at

        now = copy(self)  # another thread may be training it
        if not now.events:
            raise InputError(f"the model has no outputs yet; train it, or give {option('events')}")
        if cue is None and len(now.cues) > 1:
            raise InputError(f"choose one of the cues {', '.join(now.cues)} with {option('cue')}")
        if cue is not None and not now.cues:
            raise InputError(f"the model has no named cues; leave out {option('cue')}")
        if cue is not None:
            check_known("cue", plain(cue), now.cues)
        place = 0 if cue is None else now.cues.index(plain(cue))
        state = now._present_state()
        state = state._replace(
            readouts=state.readouts[:, place * len(READOUT_ROWS) :][:, : len(READOUT_ROWS)],
            covariance=state.covariance[:, place * len(PATHWAYS) :][:, : len(PATHWAYS)],
        )
        return simulator_at(state, now.network, now.parameters, now.seed, backend)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one safetensors file, which holds the network too.

        Args:
            path: The file to write.
            overwrite: Replace it if it exists.
        """
        check_output(Path(path), overwrite)
        now = copy(self)  # another thread may be training it
        facts = {name: getattr(now, name) for name in _FACTS}
        facts |= {"parameters": now.parameters.model_dump(), "pool_size": now.network.pool_size}
        learned = state_arrays(now._present_state(), now._learned[1]) if now._learned else {}
        save_arrays(Path(path), MODEL, now.network.stored("network.") | learned, facts)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        """Read what `save` wrote.

        Args:
            path: The file.

        Returns:
            A model that goes on with the same bits.
        """
        arrays, facts = load_arrays(Path(path), MODEL)
        model = cls(
            facts["seed"],
            rule=facts["rule"],
            preset=facts["preset"],
            network=Network.restore(arrays, facts["pool_size"], "network."),
            events=facts["events"],
            cues=facts.get("cues", ()),
        )
        vars(model).update(
            parameters=resolve("paper", facts["parameters"]),
            blocks=facts["blocks"],
            trials=facts["trials"],
            time_scale=facts.get("time_scale"),
            _learned=state_from(arrays) if facts["trials"] else None,
        )
        return model

    @classmethod
    def from_checkpoint(cls, folder: str | PathLike[str], seed: int = 0) -> "Model":
        """Take a trained network out of a checkpointed run.

        Args:
            folder: The checkpoint.
            seed: One of its seeds that has finished.

        Returns:
            A model that can go through more blocks.
        """
        (seed,) = as_seeds([seed])
        manifest = read_manifest(Path(folder), CHECKPOINT)
        settings = manifest["settings"]
        if settings["network"]:
            raise InputError(f"{folder} ran a network of your own, which it does not hold")
        arrays, facts = load_arrays(state_path(Path(folder), seed), CHECKPOINT)
        blocks = settings["schedule"]["blocks"]
        if facts["done"] < sum(block["trials"] for block in blocks):
            raise InputError(f"seed {seed} in {folder} is not finished; resume the run first")
        p = resolve("paper", {n: settings[n] for n in Parameters.model_fields if n in settings})
        model = cls(
            seed,
            rule=settings["rule"],
            network=draw_network(p, seed),
            events=settings["schedule"]["events"],
            cues=settings["schedule"].get("cues", ()),
        )
        vars(model).update(
            parameters=p,
            preset=manifest["preset"],
            blocks=len(blocks),
            trials=facts["done"],
            time_scale=manifest.get("time_scale"),
            _learned=state_from(arrays),
        )
        return model


def _cue_names(cues: Sequence[str]) -> tuple[str, ...]:
    return tuple(listed("cues", cues, MAX_CUES))
