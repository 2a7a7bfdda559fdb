"""A learning rule of your own, in a few lines of torch.

The paper's rule treats both signs of its error alike. Here an optimist learns more from an event
that it did not expect, and a pessimist more from one that fails to come. The event comes on half
of the trials, so in theory each network's prediction settles at its own optimism.
"""

import torch

import meetcuda

OPTIMISM = torch.tensor([[0.2], [0.5], [0.8]])
RATE, TRIALS = 1.0, 100
WINDOW, TRIAL_MS = range(60, 90), 200

network = meetcuda.Network.draw(seed=0, preset="tuned")
stepper = meetcuda.Stepper(range(3), channels=1, preset="tuned", network=network, backend="cpu")


def learn(teacher: float) -> None:
    error = teacher - stepper.when  # (networks, channels)
    rate = RATE * torch.where(error > 0, OPTIMISM, 1 - OPTIMISM)
    stepper.weights += (rate * error)[:, :, None] * stepper.traces[:, None, :]


def trial(event_comes: bool) -> torch.Tensor:
    """Each network's mean prediction in the window. No gate is set, so only `learn` teaches."""
    for steps, cue in ((200, False), (30, True)):
        stepper.set(cue=cue)
        for _ in range(steps):
            stepper.step()
    stepper.set()
    predictions = []
    for time in range(TRIAL_MS):
        stepper.step()
        if time in WINDOW:
            predictions.append(stepper.when[:, 0].clone())
        learn(float(event_comes and time in WINDOW))
    return torch.stack(predictions).mean(dim=0)


predictions = torch.stack([trial(event_comes=number % 2 == 0) for number in range(TRIALS)])
stepper.check_finite()
for optimism, settled in zip(OPTIMISM[:, 0], predictions[-20:].mean(dim=0), strict=True):
    print(f"With an optimism of {optimism:.1f}, it predicts the event at {settled:.2f}.")
