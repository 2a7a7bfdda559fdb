"""Times contenders in turn, so that a noisy machine treats them alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import median
from typing import Any

from workload import Contender, Timing


@dataclass(frozen=True)
class Race:
    timings: dict[str, list[Timing]]

    @classmethod
    def run(cls, contenders: Mapping[str, Contender], repeats: int) -> "Race":
        next(iter(contenders.values()))()  # the first run of a process pays for imports
        rounds = [[contend() for contend in contenders.values()] for _ in range(repeats)]
        return cls({name: [timings[i] for timings in rounds] for i, name in enumerate(contenders)})

    def ratio(self, name: str, other: str) -> float:
        """The median over rounds of one's time over the other's."""
        pairs = zip(self.timings[name], self.timings[other], strict=True)
        return median(one.microseconds / another.microseconds for one, another in pairs)

    def rate(self, name: str) -> float:
        return self.timings[name][0].rate_hz

    def rows(self, base: str) -> list[dict[str, Any]]:
        times = {name: [t.microseconds for t in each] for name, each in self.timings.items()}
        return [
            {
                "contender": name,
                "µs/step": median(values),
                "least": min(values),
                "most": max(values),
                f"over {base}": self.ratio(name, base),
                "Hz": self.rate(name),
            }
            for name, values in times.items()
        ]
