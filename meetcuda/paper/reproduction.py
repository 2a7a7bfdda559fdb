"""`reproduce`: run the experiments, draw them, and score the paper's claims."""

from collections.abc import Callable, Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from meetcuda.arguments import listed
from meetcuda.errors import InputError, check_known
from meetcuda.figures.style import save_figure
from meetcuda.meet.workers import Workers
from meetcuda.model.parameters import Overrides, resolve
from meetcuda.paper import force_variants, hypotheses, learning, tuning, weights
from meetcuda.paper.experiments import EXPERIMENTS
from meetcuda.paper.findings import Findings
from meetcuda.paper.report import Section, write_markdown, write_report
from meetcuda.paper.runs import MEASURE, Runs
from meetcuda.simulation.settings import Seeds, as_seeds
from meetcuda.simulation.threads import Progress
from meetcuda.storage.folders import claim
from meetcuda.storage.formats import REPRODUCTION
from meetcuda.storage.tables import write_table
from meetcuda.sweeps.store import RunStore

ANALYSES: dict[str, Callable[[Runs], Findings]] = {
    "fig3": tuning.analyse,
    "fig4": learning.one_block,
    "fig5": learning.one_switch,
    "fig6": learning.four_blocks,
    "fig7": learning.rules,
    "fig8": weights.analyse,
    "supp1": force_variants.forgetting,
    "supp2": force_variants.starting_p,
    "hypotheses": hypotheses.analyse,
}
COLUMNS = ["id", "paper", "ours", "ci_low", "ci_high", "verdict"]


def reproduce(
    experiments: str | Iterable[str],
    out: str | PathLike[str],
    *,
    seeds: Seeds | None = None,
    params: Overrides = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Make the runs that `out` lacks, then write its figures, results, scorecard and report.

    The report also covers any other experiment whose runs for these seeds are all in `out`.

    Args:
        experiments: "all", or any of "fig3" to "fig8", "supp1", "supp2" and "hypotheses".
        out: The folder to write.
        seeds: If None, seed 0, and seeds 0 to 9 for "hypotheses".
        params: Values that replace the paper's in every experiment.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many CPU threads to use; one a core if None.
        progress: Called with the trials done and the trials in all.

    Returns:
        The scorecard, by the paper's measure: id, paper, ours, ci_low, ci_high and verdict.

    Examples:
        >>> meetcuda.reproduce("fig3", "paper").id[0]
        'fig3.pearson_a'
    """
    wanted = _chosen(experiments)
    given = None if seeds is None else as_seeds(seeds)
    changed = resolve("paper", params).model_dump(exclude_defaults=True)
    folder = Path(out)
    store = RunStore(folder)
    everything = [
        Runs(name, store, given or as_seeds(experiment.seeds), changed)
        for name, experiment in EXPERIMENTS.items()
    ]
    jobs = {job.key: job for runs in everything if runs.name in wanted for job in runs.jobs()}
    setups = {job.setup for job in jobs.values()}
    workers = Workers.plan(backend, threads, len(jobs), setups)

    with claim(folder, REPRODUCTION, {}):
        # The longest go first, so that no core is left with one at the end.
        missing = sorted(store.missing(jobs.values(), MEASURE), key=lambda job: job.remaining)
        del jobs  # a finished job holds its results, so nothing may go on holding it
        trials = sum(job.remaining for job in missing)
        store.fill((missing.pop() for _ in range(len(missing))), trials, workers, progress)

        sections = []
        while everything:
            if not any(store.missing((runs := everything.pop(0)).jobs(), MEASURE)):
                sections.append(_section(runs, folder))
        rows = [
            (s.id, s.paper, *s.ours, s.verdict) for part in sections for s in part.findings.scores
        ]
        write_table(folder / "scorecard.csv", COLUMNS, rows)
        pooled = [(s.id, s.paper, *s.ours, s.verdict) for part in sections for s in part.pooled]
        write_table(folder / "scorecard-pooled.csv", COLUMNS, pooled)
        write_markdown(folder / "scorecard.md", sections)
        write_report(folder / "report.html", sections, changed)
    return pd.DataFrame(rows, columns=COLUMNS)


def _chosen(experiments: str | Iterable[str]) -> list[str]:
    names = listed("experiments", experiments, 100)
    if not names:
        raise InputError("no experiments were given")
    for name in names:
        check_known("experiment", name, ("all", *EXPERIMENTS))
    return list(EXPERIMENTS) if "all" in names else names


def _section(runs: Runs, folder: Path) -> Section:
    findings = ANALYSES[runs.name](runs)
    picture = folder / f"{runs.name}.png"
    assert findings.figure is not None
    save_figure(findings.figure, picture, picture.with_suffix(".pdf"))
    findings.figure = None  # it is large, and the report needs only the picture
    runs.export(folder / "results")
    pooled = ANALYSES[runs.name](runs.pooled()).scores
    return Section(runs.name, runs.title, runs.seeds, picture.read_bytes(), findings, pooled)
