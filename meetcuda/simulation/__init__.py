"""The engine that drives a batch, and `Simulator` and `Stepper`. The MEET task is in `meet`."""
