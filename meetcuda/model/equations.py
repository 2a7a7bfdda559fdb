"""The model in plain PyTorch, one function for each part of docs/model.md.

The functions are pure, and nothing here shares code with the kernels: it is their yardstick.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from meetcuda.model.network import Network
from meetcuda.model.parameters import Parameters

SILENCED_VOLTAGE = -70.0


class Reservoir(NamedTuple):
    """A network's fixed tensors. `weights` is (source, target)."""

    a: Tensor
    b: Tensor
    c: Tensor
    d: Tensor
    weights: Tensor
    feedback: Tensor

    @classmethod
    def of(cls, network: Network, channels: int, dtype: torch.dtype) -> "Reservoir":
        cells = (network.a, network.b, network.c, network.d)
        arrays = (*cells, network.weights, network.feedback[:channels])
        return cls(*(torch.tensor(array, dtype=dtype) for array in arrays))


class Activity(NamedTuple):
    """The fast variables. `r` and `h` cover the pool, and `z` the channels."""

    v: Tensor
    u: Tensor
    syn: Tensor
    syn_h: Tensor
    r: Tensor
    h: Tensor
    z: Tensor


def step(
    old: Activity,
    drive: Tensor,
    phi_when: Tensor,
    net: Reservoir,
    p: Parameters,
    dense: bool,
    linear: bool = False,
    silenced: Tensor | None = None,
) -> tuple[Activity, Tensor]:
    """Steps 1 to 5. Returns the new activity and the spikes.

    Args:
        drive: The bias, noise, cue and stimulus together.
        dense: Multiply by the whole weight matrix, not only by the rows that spiked.
        linear: Leave out the readout's sigmoid.
        silenced: True for the neurons that an intervention holds at rest.
    """
    current = old.syn + drive + old.z @ net.feedback

    v = old.v + p.dt_ms * (0.04 * old.v**2 + 5 * old.v + 140 - old.u + current)
    u = old.u + p.dt_ms * net.a * (net.b * old.v - old.u)
    if silenced is not None:
        v = torch.where(silenced, SILENCED_VOLTAGE, v)

    spikes = v >= 30
    v = torch.where(spikes, net.c, v)
    u = torch.where(spikes, u + net.d, u)

    s = spikes.to(v.dtype)
    arriving = (
        s @ net.weights if dense else net.weights.index_select(0, spikes.nonzero()[:, 0]).sum(0)
    )
    syn, syn_h = double_exponential(old.syn, old.syn_h, arriving, p)
    r, h = double_exponential(old.r, old.h, s[: len(old.r)], p)

    return Activity(
        v, u, syn, syn_h, r, h, r @ phi_when if linear else readout(r, phi_when)
    ), spikes


def double_exponential(r: Tensor, h: Tensor, s: Tensor, p: Parameters) -> tuple[Tensor, Tensor]:
    return (
        r * (1 - p.dt_ms / p.tau_rise_ms) + h * p.dt_ms,
        h * (1 - p.dt_ms / p.tau_decay_ms) + p.kappa * s,
    )


def readout(r: Tensor, phi: Tensor) -> Tensor:
    return torch.sigmoid(r @ phi)


def gated_update(phi: Tensor, rate: float, r: Tensor, y: Tensor, z: Tensor, gate: Tensor) -> Tensor:
    """Step 6. FORCE passes its gain vector as `r`."""
    return phi + rate * torch.outer(r, (y - z) * gate)


def least_squares(covariance: Tensor, r: Tensor, p: Parameters) -> tuple[Tensor, Tensor, bool]:
    """FORCE's gain vector, the next P, and whether the bound held forgetting back."""
    product = covariance @ r
    denominator = p.forgetting + r @ product
    covariance = covariance - torch.outer(product, product) / denominator
    if p.forgetting == 1:
        return product / denominator, covariance, False
    free = covariance.diagonal() / p.forgetting <= p.covariance_bound
    covariance = torch.where(torch.outer(free, free), covariance / p.forgetting, covariance)
    return product / denominator, covariance, not free.all()


def noise(key: int, clock: int, n_neurons: int) -> Tensor:
    """The standard normal numbers of one step, in float64, from the kernels' counter hash."""
    x = (key + clock * 0x9E3779B97F4A7C15) % 2**64
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    high, low = divmod(x ^ x >> 31, 2**32)
    first = _scramble((torch.arange(n_neurons) * 0x9E3779B9 + low) % 2**32)
    second = _scramble(first ^ high)
    radius, angle = (((bits >> 9).double() + 0.5) / 2**23 for bits in (first, second))
    return torch.sqrt(-2 * torch.log(radius)) * torch.sin((angle - 0.5) * math.pi)


def _scramble(x: Tensor) -> Tensor:
    x = (x ^ x >> 16) * 0x85EBCA6B % 2**32
    x = (x ^ x >> 13) * 0xC2B2AE35 % 2**32
    return x ^ x >> 16
