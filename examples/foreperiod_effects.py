"""What would my design do? Readiness under the classic foreperiod designs, with no data.

Each simulated participant sees trials drawn from one design. Put your own in `DESIGNS`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import meetcuda

FOREPERIODS_S = [0.4, 0.8, 1.2, 1.6]
PEOPLE, TRIALS, SKIPPED, SEEDS = 12, 160, 40, range(4)
# The odds of each foreperiod, and last those of a catch trial, in which no target comes.
DESIGNS = {
    "uniform": [1, 1, 1, 1, 0],
    "non-ageing": [8, 4, 2, 1, 1],
    "ageing": [1, 2, 4, 8, 0],
    "uniform, a third catch trials": [1, 1, 1, 1, 2],
}
FIXED = {f"always {seconds} s": np.arange(5) == n for n, seconds in enumerate(FOREPERIODS_S)}

random, people = np.random.default_rng(0), []
for design, odds in (DESIGNS | FIXED).items():
    for person in range(PEOPLE if design in DESIGNS else 1):
        isi = random.choice([*FOREPERIODS_S, np.nan], TRIALS, p=odds / np.sum(odds))
        event = np.where(np.isnan(isi), "none", "target")
        columns = {"design": design, "person": person, "trial": range(TRIALS), "event": event}
        people.append(pd.DataFrame(columns | {"isi": isi}))

table = meetcuda.regressors(
    pd.concat(people), by=["design", "person"], unit="s", preset="anticipation", seeds=SEEDS
)
table["previous"] = table.isi.shift()
table["log readiness"] = np.log(table.readiness + 0.02)  # as a fit uses it
table = table[table.trial > SKIPPED]


def curves(trials: pd.DataFrame, by: str) -> pd.DataFrame:
    return trials.pivot_table("log readiness", "isi", by)


panels = {
    "by distribution": curves(table[table.design.isin(DESIGNS)], "design")[list(DESIGNS)],
    "uniform, by previous foreperiod (s)": curves(table[table.design == "uniform"], "previous"),
    "one fixed foreperiod": curves(table[table.design.isin(FIXED)].assign(kind="fixed"), "kind"),
}
figure, every = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
for axes, (title, means) in zip(every, panels.items(), strict=True):
    print(title, means.T.round(2).to_string(index_names=False), sep="\n", end="\n\n")
    axes.plot(means, "o-", label=[str(name) for name in means])
    axes.set(title=title, xlabel="foreperiod (s)", xticks=FOREPERIODS_S)
    axes.legend(fontsize=8, loc="upper left" if len(means.columns) > 1 else "lower right")
every[0].set_ylabel("log readiness (higher is quicker)")
figure.savefig("foreperiod_effects.png", dpi=110)
