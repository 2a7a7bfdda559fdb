"""Two tasks that the paper does not have, against the error of predicting nothing at all."""

import numpy as np

import meetcuda

THREE_EVENTS = meetcuda.Block(
    p={"tone": 0.4, "flash": 0.25, "touch": 0.15},
    isi={"tone": 30, "flash": 75, "touch": 120},
    trials=300,
)
TWO_LATENCIES = meetcuda.Block(p={"tone": 1}, isi={"tone": [30, 110]}, trials=300)
UNIFORM = meetcuda.Block(p={"tone": 1}, isi={"tone": range(30, 151)}, trials=300)


def report(name: str, block: meetcuda.Block, preset: str = "tuned") -> None:
    result = meetcuda.run([block], preset=preset, seeds=range(5))
    late = result.isel(trial=slice(-50, None))
    scored = late.isel(time=late.time < result.attrs["rmse_ms"])
    zero = np.sqrt((scored.target**2).mean())
    of_mean = np.sqrt(((scored.prediction - scored.target).mean("trial") ** 2).mean())
    print(f"{float(late.rmse.mean() / zero):6.2f} {float(of_mean / zero):9.2f}   {name}")


print("RMSE over that of predicting zero, in the last 50 trials:")
print("  each  averaged")
report("three events, 20% omissions", THREE_EVENTS)
# The usual rate learns a latency in a few trials, so it swings between the two. A low one averages.
report("one event, two latencies", TWO_LATENCIES)
report("the same, with the steady preset", TWO_LATENCIES, "steady")
report("one event, 30 to 150 ms, steady", UNIFORM, "steady")
