"""Train a model, save it, and take the saved copy through a reversal."""

import tempfile
from pathlib import Path

import meetcuda

ISI = {"A": 30, "B": 90}

model = meetcuda.Model(seed=0, preset="tuned")
before = model.train([meetcuda.Block({"A": 0.8, "B": 0.2}, ISI)])

with tempfile.TemporaryDirectory() as folder:
    model.save(Path(folder) / "trained.safetensors")
    copy = meetcuda.Model.load(Path(folder) / "trained.safetensors")

after = copy.train([meetcuda.Block({"A": 0.2, "B": 0.8}, ISI)])
for result in (before, after):
    expected = float(meetcuda.end_of_block(result.what.sel(channel="A")).mean())
    print(f"By trial {int(result.trial[-1])} it expects A with probability {expected:.2f}.")
