"""Two experiments that the paper proposes: a drug that scales the gate, and light that shuts it.

After a first block, event B comes 30 ms sooner and becomes the likelier, and the treatment starts.
Event A keeps its latency.
"""

import matplotlib.pyplot as plt

import meetcuda

SEEDS = range(8)
TREATMENTS = {
    "untreated": ("black", []),
    "gate doubled": ("#0072B2", [meetcuda.Intervention(gate=2.0)]),
    "gate at a tenth": ("#009E73", [meetcuda.Intervention(gate=0.1)]),
    "gate shut after the event": (
        "#D55E00",
        [meetcuda.Intervention(window_ms=(0, 30), after="event", gate=0.0)],
    ),
}
before = meetcuda.Block(p={"A": 0.8, "B": 0.2}, isi={"A": 30, "B": 120})

figure, panels = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
print(f"{'':26}trials to relearn B  B's identity output, last 20 trials")
for label, (colour, treatment) in TREATMENTS.items():
    after = meetcuda.Block(p={"A": 0.4, "B": 0.6}, isi={"A": 30, "B": 90}, interventions=treatment)
    result = meetcuda.run([before, after], seeds=SEEDS).sel(trial=slice(81, None))
    moved = result.when.sel(channel="B", time=slice(90, 119)).mean("time")
    kept = result.when.sel(channel="A", time=slice(30, 59)).mean("time")
    identity = result.what.sel(channel="B")
    for axes, output in zip(panels, (moved, kept, identity), strict=True):
        binned = output.mean("seed").coarsen(trial=5).mean()
        axes.plot(binned.trial - 100, binned, color=colour, label=label)
    unlearned = (moved.sel(trial=slice(101, None)) >= 0.5).cumsum("trial") == 0
    print(f"{label:26}{unlearned.sum('trial').mean():19.1f}  {identity[:, -20:].mean():.3f}")

titles = ("Timing of B, at its new latency", "Timing of A, which has not moved", "Identity of B")
for axes, title in zip(panels, titles, strict=True):
    axes.axvline(0.5, color="grey", linestyle=":")
    axes.set(title=title, xlabel="trials since the switch", ylim=(-0.02, 1.02))
panels[0].set_ylabel(f"output, mean of {len(SEEDS)} seeds and 5 trials")
panels[2].text(55, 0.3, "the four lines overlap", ha="center", color="grey")
figure.legend(handles=panels[0].lines[:-1], loc="outside lower center", ncols=4, frameon=False)
figure.savefig("proposed_experiments.png", dpi=110)
