"""One MEET trial under the paper's rule, as the paper tells it. Read this first.

Nothing runs through it: the kernels do the same far more quickly, and a test holds them to it.
"""

import torch
from torch import Tensor

from meetcuda.model.equations import Activity, Reservoir, gated_update, readout, step
from meetcuda.model.network import Network
from meetcuda.model.parameters import Parameters


class PlainModel:
    def __init__(self, network: Network, p: Parameters, channels: int) -> None:
        self.p, self.net = p, Reservoir.of(network, channels, torch.float32)
        self.bias, self.cue, self.stimulus = (
            torch.tensor(weights, dtype=torch.float32)
            for weights in (network.bias, network.cue_weights, network.stimulus_weights[:channels])
        )
        v, rest = torch.full_like(self.bias, p.start_voltage), torch.zeros_like(self.bias)
        pool = rest[: network.pool_size]
        self.now = Activity(v, self.net.b * v, rest, rest, pool, pool, torch.zeros(channels))
        self.phi_when = self.phi_what = torch.zeros(network.pool_size, channels)

    def advance(self, drive: Tensor) -> Activity:
        self.now, _ = step(self.now, self.bias + drive, self.phi_when, self.net, self.p, dense=True)
        return self.now

    def present_cue(self, pause_ms: float) -> None:
        for _ in range(self.p.steps(pause_ms + self.p.baseline_ms)):
            self.advance(torch.zeros_like(self.cue))
        for _ in range(self.p.steps(self.p.cue_ms)):
            self.advance(self.cue)

    def train(self, pause_ms: float, event: int | None, latency_ms: float) -> None:
        """`event` is the channel of the one that comes, or None for an omission."""
        p, traces = self.p, []
        came = torch.tensor([float(channel == event) for channel in range(len(self.stimulus))])
        self.present_cue(pause_ms)
        for time in (n * p.dt_ms for n in range(p.post_cue_steps)):
            started = event is not None and time >= latency_ms
            teacher = came if started and time < latency_ms + p.event_ms else torch.zeros_like(came)
            gate = came if started else torch.ones_like(came)
            now = self.advance(teacher @ self.stimulus)
            rate = p.learning_rate_when * p.dt_ms
            self.phi_when = gated_update(self.phi_when, rate, now.r, teacher, now.z, gate)
            traces.append(now.r)
        # The identity readout learns once, from the mean trace, and has no gate.
        mean = torch.stack(traces).mean(0)
        what, rate = readout(mean, self.phi_what), p.learning_rate_what
        self.phi_what = gated_update(self.phi_what, rate, mean, came, what, torch.ones_like(came))

    def test(self, pause_ms: float) -> Tensor:
        """The cue alone, with no learning. Returns the prediction, as (time, channels)."""
        self.present_cue(pause_ms)
        seen = [self.advance(torch.zeros_like(self.cue)) for _ in range(self.p.post_cue_steps)]
        what = readout(torch.stack([now.r for now in seen]).mean(0), self.phi_what)
        return what * torch.stack([now.z for now in seen])
