"""The stored formats and their versions. python_tests/stored keeps a file of each."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from meetcuda.errors import InputError


@dataclass(frozen=True)
class Format:
    name: str
    version: int

    def stamp(self) -> dict[str, Any]:
        return {"format": f"meetcuda {self.name}", "format_version": self.version}

    def check(self, stamp: object, path: Path) -> None:
        """Refuse a file of another kind, or from a later version."""
        found = stamp if isinstance(stamp, Mapping) else {}
        kind, version = str(found.get("format")), found.get("format_version")
        if kind != self.stamp()["format"] or not isinstance(version, Integral):
            instead = f"; it is a {kind}" if kind.startswith("meetcuda ") else ""
            raise InputError(f"{path} is not a meetcuda {self.name}{instead}")
        if int(version) > self.version:
            raise InputError(
                f"{path} has format version {version} and this meetcuda reads up to "
                f"{self.version}; upgrade meetcuda"
            )


RESULT = Format("result", 1)
CHECKPOINT = Format("checkpoint", 1)
MODEL = Format("model", 1)
RUN = Format("run", 1)
SWEEP = Format("sweep", 1)
REPRODUCTION = Format("reproduction", 2)  # in version 1, scorecard.csv holds the pooled RMSE
# In version 1, a BIDS row has its cue's onset, runs are numbered across sessions, and modulators
# are centred without regard to their durations.
REGRESSORS = Format("regressors", 2)
SIMULATOR = Format("simulator", 1)
# Version 1 keeps whole runs, and its scores come from interleaved folds and the trend alone.
FIT = Format("fit", 2)
TRIALS = Format("trials", 1)
