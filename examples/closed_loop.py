"""Close your own loop around the model, one millisecond at a time.

Here the task answers back: whenever the model has come to expect the event, the event moves.
The same code runs the CUDA step kernel with backend="cuda".
"""

import meetcuda

LATENCIES_MS, EVENT_MS = (30, 90, 60, 120), 30
EXPECTED = 0.7

model = meetcuda.Stepper(seeds=0, channels=1, preset="tuned", backend="cpu")


def advance(steps: int) -> float:
    """Run under the current controls, and return the timing readout's mean."""
    total = 0.0
    for _ in range(steps):
        model.step()
        total += float(model.when[0, 0])
    return total / steps


def present_cue() -> None:
    model.set()
    advance(200)
    model.set(cue=True)
    advance(30)


def train(latency: int) -> None:
    present_cue()
    for steps, teacher in ((latency, []), (EVENT_MS, [0]), (200 - latency - EVENT_MS, [])):
        model.set(gate=[0], teacher=teacher)
        advance(steps)


def expectation(latency: int) -> float:
    """With the cue alone: the output inside the event's window, less that before it."""
    present_cue()
    model.set()
    before = advance(latency)
    return advance(EVENT_MS) - before


for latency in LATENCIES_MS:
    for trial in range(1, 101):
        train(latency)
        if expectation(latency) > EXPECTED:
            print(f"It expects the event at {latency} ms after {trial} trials.")
            break
    else:
        print(f"It did not learn {latency} ms in 100 trials.")
model.check_finite()
