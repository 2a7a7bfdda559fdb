"""A short run that a GPU must get right, to the bit, before it is trusted with a long one."""

import numpy as np

from meetcuda.backends.layout import Member, Shape, initial_state, new_logs
from meetcuda.backends.native import CpuBackend, NativeBackend
from meetcuda.errors import BackendError
from meetcuda.network import draw_network
from meetcuda.parameters import Parameters
from meetcuda.task.program import CUE, Flag, rows

_LEARN = Flag.LEARN | Flag.AVERAGE | Flag.READ_IDENTITY | Flag.LEARN_IDENTITY
_PROGRAM = np.concatenate(
    [
        rows(steps=10, inputs=CUE, flags=Flag.MARK),
        rows(steps=20, flags=_LEARN, teacher=1, gate=3, label=1, restore=2),
    ]
)[None]


def check_against_cpu(backend: NativeBackend) -> None:
    """Run each of the six kernels: resident, strided and single-step, with and without FORCE."""
    for n_neurons in (300, 1100):
        p = Parameters(n_neurons=n_neurons, pool_share=0.1, noise_sd=1.0, forgetting=0.999)
        member = Member(draw_network(p, 0), p, 1)
        for least_squares in (False, True):
            shape = Shape(n_neurons, p.pool_size, 2, least_squares)
            expected, found = (_run(each, member, shape) for each in (CpuBackend(), backend))
            for name in expected:
                if expected[name] != found[name]:
                    raise BackendError(
                        f"{backend.name} disagrees with the CPU kernel on a short test run "
                        f"({name}, {n_neurons} neurons), so it will not be used. Use the backend "
                        "'cpu', and please report this with the output of `meetcuda info`"
                    )


def _run(backend: NativeBackend, member: Member, shape: Shape) -> dict[str, bytes]:
    state = initial_state(member, shape, np.float32)
    logs = new_logs(1, shape, np.float32)
    arguments = backend.load([member], shape).arguments(state, _PROGRAM, logs)
    backend.ops.run_program(**arguments, budget=2**40)
    backend.ops.step(**arguments | {"program": arguments["program"][:, 1:].clone()})
    return {name: arguments[name].cpu().numpy().tobytes() for name in state._fields}
