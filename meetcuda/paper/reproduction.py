"""`reproduce`: run the experiments, draw them, and score the paper's claims."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from os import PathLike
from pathlib import Path

import pandas as pd

from meetcuda.arguments import listed, plain
from meetcuda.errors import InputError, check_known, located, option
from meetcuda.figures.style import save_figure
from meetcuda.meet.workers import Workers
from meetcuda.model.parameters import Overrides, resolve
from meetcuda.paper import conclusions, force_variants, hypotheses, learning, tuning, weights
from meetcuda.paper.experiments import EXPERIMENTS
from meetcuda.paper.findings import STIMULUS_FITTED, Findings, Score
from meetcuda.paper.report import Section, write_conclusions, write_markdown, write_report
from meetcuda.paper.runs import MEASURE, POOLED, Runs
from meetcuda.simulation.settings import Seeds, as_seeds, warn_of_idle_eligibility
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
SINGLE_RUNS = ("fig3", "fig4", "fig5", "fig6", "fig7")
"""Each value that the paper prints for these rests on a few trials of one network."""


def reproduce(
    experiments: str | Iterable[str],
    out: str | PathLike[str],
    *,
    seeds: Seeds | None = None,
    share_seeds: Seeds | None = None,
    preset: str = "paper",
    params: Overrides = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Make the runs that `out` lacks, then write its figures, results, scorecard and report.

    The report also covers any other experiment whose runs for these seeds are all in `out`.

    Args:
        experiments: "all", or any of "fig3" to "fig8", "supp1", "supp2", "hypotheses" and
            "conclusions", which tests the main claims under each reading of the paper.
        out: The folder to write.
        seeds: If None, seed 0, and seeds 0 to 9 for "hypotheses".
        share_seeds: Those of which the report gives the share that falls below each of the paper's
            values for Figures 3 to 7. They change no verdict. If None, `seeds`.
        preset: "paper", "stimulus" for the paper's third input, or another. Each run keeps the
            rule that the paper gives it.
        params: Values that replace the preset's in every experiment.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many CPU threads to use; one a core if None.
        progress: Called with the trials done and the trials in all.

    Returns:
        The scorecard, by the paper's measure: id, paper, ours, ci_low, ci_high and verdict.

    Examples:
        >>> meetcuda.reproduce("fig3", "paper").id[0]
        'fig3.pearson_a'
    """
    wanted, preset = _chosen(experiments), plain(preset)
    given = None if seeds is None else as_seeds(seeds)
    usual, asked = vars(resolve(preset)), vars(resolve(preset, params))
    changed = {name: value for name, value in asked.items() if value != usual[name]}
    rules = {run.rule for experiment in EXPERIMENTS.values() for run in experiment.runs.values()}
    warn_of_idle_eligibility(rules, preset, params)
    folder = Path(out)
    store = RunStore(folder)
    everything = [
        Runs(name, store, given or as_seeds(experiment.seeds), changed, preset=preset)
        for name, experiment in EXPERIMENTS.items()
    ]
    for_shares = []
    if share_seeds is not None:
        many = _share_seeds(share_seeds)
        for_shares = [Runs(name, store, many, changed, preset=preset) for name in SINGLE_RUNS]
    by_reading = conclusions.runs_by_reading(store, given or [0], changed, preset)
    asked_for = [runs for runs in everything + for_shares if runs.name in wanted]
    if conclusions.NAME in wanted:
        asked_for += chain(*by_reading)
    jobs = {job.key: job for runs in asked_for for job in runs.jobs()}
    setups = {job.setup for job in jobs.values()}
    workers = Workers.plan(backend, threads, len(jobs), setups)

    with claim(folder, REPRODUCTION, {}):
        # The longest go first, so that no core is left with one at the end.
        missing = sorted(store.missing(jobs.values(), MEASURE), key=lambda job: job.remaining)
        del jobs  # a finished job holds its results, so nothing may go on holding it
        trials = sum(job.remaining for job in missing)
        store.fill((missing.pop() for _ in range(len(missing))), trials, workers, progress)

        shares = _scores(runs for runs in for_shares if runs.finished())
        sections = [_section(runs, folder, shares) for runs in everything if runs.finished()]
        concluded = []
        if all(runs.finished() for runs in chain(*by_reading)):
            concluded = conclusions.conclude([_scores(each) for each in by_reading])
        write_conclusions(folder / "conclusions.md", concluded)
        write_markdown(folder / "scorecard.md", sections)
        write_report(folder / "report.html", sections, changed, preset, concluded)
        return _write_tables(folder, sections)


def _chosen(experiments: str | Iterable[str]) -> list[str]:
    names, known = listed("experiments", experiments, 100), [*EXPERIMENTS, conclusions.NAME]
    if not names:
        raise InputError("no experiments were given")
    for name in names:
        check_known("experiment", name, ["all", *known])
    return known if "all" in names else names


def _share_seeds(given: Seeds) -> Sequence[int]:
    with located(option("share_seeds")):
        if len(seeds := as_seeds(given)) < 2:
            raise InputError("a share needs more than one seed; give a range such as 0-39")
    return seeds


def _scores(experiments: Iterable[Runs]) -> dict[str, Score]:
    scores: dict[str, Score] = {}
    for runs in experiments:
        scores |= {score.id: score for score in ANALYSES[runs.name](runs.undrawn()).scores}
        runs.unload()
    return scores


def _section(runs: Runs, folder: Path, shares: Mapping[str, Score]) -> Section:
    findings = ANALYSES[runs.name](runs)
    picture = folder / f"{runs.name}.png"
    assert findings.figure is not None
    save_figure(findings.figure, picture, picture.with_suffix(".pdf"))
    findings.figure = None  # it is large, and the report needs only the picture
    runs.export(folder / "results")
    findings.scores = [
        score._replace(
            below=shares.get(score.id, score).below if runs.name in SINGLE_RUNS else None,
            fitted=score.fitted or (runs.preset == "stimulus" and score.id in STIMULUS_FITTED),
        )
        for score in findings.scores
    ]
    pooled = ANALYSES[runs.name](runs.undrawn(POOLED)).scores
    runs.unload()
    return Section(runs.name, runs.title, runs.seeds, picture.read_bytes(), findings, pooled)


def _write_tables(folder: Path, sections: Sequence[Section]) -> pd.DataFrame:
    own = [score for section in sections for score in section.findings.scores]
    pooled = [score for section in sections for score in section.pooled]
    rows = [[(s.id, s.paper, *s.ours, s.verdict) for s in scores] for scores in (own, pooled)]
    write_table(folder / "scorecard.csv", COLUMNS, rows[0])
    write_table(folder / "scorecard-pooled.csv", COLUMNS, rows[1])
    shares = [(s.id, s.paper, *s.below) for s in own if s.below]
    write_table(folder / "shares.csv", ["id", "paper", "seeds_below", "seeds"], shares)
    return pd.DataFrame(rows[0], columns=COLUMNS)
