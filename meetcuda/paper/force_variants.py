"""Supplementary Figures 1 and 2: can forgetting, or another starting P, rescue FORCE?"""

from collections.abc import Iterable

import numpy as np

from meetcuda.figures.style import Figure, seeds_note, styled
from meetcuda.paper.adaptation import distances, errors, geometries
from meetcuda.paper.block_panels import bars, curves
from meetcuda.paper.experiments import ALPHAS, FORGETTING, MULTI, SINGLE
from meetcuda.paper.findings import RMSE_TOLERANCE, Findings, Score, claim
from meetcuda.paper.runs import Runs

CAPTION = "Seeds are averaged first; bands and bars are over blocks."


def _compare(runs: Runs, variants: Iterable[str]) -> tuple[Findings, np.ndarray]:
    """Also returns each variant's trial-100 RMSE in the 60 blocks: (variant, seed)."""
    models = ["hebbian", *variants]
    ends = np.array([errors(runs, model)[..., -1].mean(axis=1) for model in models])
    none_matches = claim(
        f"{runs.name}.none_matches",
        "No variant matches the Hebbian rule: the best one's trial-100 RMSE minus that rule's",
        ends[1:].min(axis=0) - ends[0],
        above=0,
    )
    findings = Findings(_draw(runs, models) if runs.draws else None, CAPTION, [none_matches])
    for model, end in zip(models, ends, strict=True):
        findings.add(f"{_shown(model)}: trial-100 RMSE in the 60 blocks", end)
    return findings, ends[1:]


def _like_the_default(id: str, subject: str, ends: np.ndarray) -> Score:
    meaning = f"{subject} changes little: the largest relative change of the trial-100 RMSE"
    return claim(id, meaning, np.abs(ends[1:] / ends[0] - 1).max(axis=0), below=RMSE_TOLERANCE)


def forgetting(runs: Runs) -> Findings:
    findings, ends = _compare(runs, FORGETTING)
    distance = np.array(
        [distances(geometries(runs, m))[..., -1].mean(axis=1) for m in ("hebbian", *FORGETTING)]
    )
    findings.scores += [
        _like_the_default("supp1.mild_is_similar", "λ of 0.999999 or 0.99999", ends[:3]),
        claim(
            "supp1.strong_is_worse",
            "Strong forgetting does harm: trial-100 RMSE at λ = 0.999 minus that at λ = 1",
            ends[-1] - ends[0],
            above=0,
        ),
        claim(
            "supp1.geometry_not_restored",
            "No λ brings the weights back: the least trial-100 distance minus the Hebbian rule's",
            distance[1:].min(axis=0) - distance[0],
            above=0,
        ),
    ]
    for model in FORGETTING:
        bounded = runs[f"{model}, {MULTI}"].bounded_updates
        findings.add(f"{_shown(model)}: updates in which the bound on P acted", bounded)
    findings.caption += (
        " Our P is bounded under forgetting, where plain float32 overflows, and the paper names "
        "no bound. Where the bound acted, the two models are not the same."
    )
    return findings


def starting_p(runs: Runs) -> Findings:
    findings, ends = _compare(runs, ALPHAS)
    findings.scores.append(_like_the_default("supp2.all_similar", "Another α", ends))
    return findings


def _shown(model: str) -> str:
    return model.replace("lambda=", "force, λ = ").replace("alpha=", "force, α (when, what) = ")


@styled
def _draw(runs: Runs, models: list[str]) -> Figure:
    figure = Figure(figsize=(15, 5.5))
    panels = figure.subplots(1, 3)
    single, multi = ({_shown(m): errors(runs, m, kind) for m in models} for kind in (SINGLE, MULTI))
    curves(panels[0], single, "RMSE", sem=True)
    curves(panels[1], multi, "RMSE", sem=True)
    bars(panels[2], multi)
    titles = ("A   20 single blocks", "B   60 blocks in a row", "C   Three trials of B")
    top = max(axes.get_ylim()[1] for axes in panels)
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, loc="left")
        axes.set_ylim(0, top)
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=3)
    figure.suptitle(f"{runs.title} ({seeds_note(len(runs.seeds), intervals=False)})")
    return figure
