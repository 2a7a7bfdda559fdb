"""Figure 8: probability and latency as separate axes of the readout weights."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from meetcuda.analysis.geometry import angle_between_factors, share_explained
from meetcuda.paper import weights_figure
from meetcuda.paper.adaptation import (
    COMPARED_TRIALS,
    LATENCY,
    PROBABILITY,
    Geometry,
    distances,
    errors,
    geometries,
)
from meetcuda.paper.findings import Findings, Score, claim, number
from meetcuda.paper.runs import Runs

RULES = ("hebbian", "force")
PAPER_T = dict(zip(COMPARED_TRIALS, (3.0565, -5.2111, -25.1834), strict=True))
CAPTION = (
    "A to D: the gated Hebbian rule. E to H: FORCE. Each network has its own components, so these "
    "panels show the first seed. I and J pool all seeds, with standard deviations over blocks; "
    "J's stars are the paper's one-sided t-test on the 60 blocks' means. The paper does not print "
    "its order of blocks, so the shuffle is our own. A factor's share of a component is the "
    "variance between its levels, in any order; the paper too orders the latencies by their "
    "means, so PC2 need not be linear in latency."
)


def analyse(runs: Runs) -> Findings:
    shapes = {rule: geometries(runs, rule) for rule in RULES}
    rmse = {rule: errors(runs, rule) for rule in RULES}
    scores = [*_error_scores(rmse), *_geometry_scores(shapes)]
    figure = weights_figure.draw(shapes, rmse, runs.seeds[0]) if runs.draws else None
    findings = Findings(figure, CAPTION, scores)
    for trial, paper_t in PAPER_T.items():
        pair = (rmse[rule][..., trial - 1] for rule in RULES)
        test = stats.ttest_ind(*pair, axis=1, alternative="less")
        findings.add(f"trial {trial}: t, hebbian below force", test.statistic, paper_t)
        findings.add(f"trial {trial}: its p, in the worst seed", [test.pvalue.max()])
    for rule, each in shapes.items():
        explained = np.array([geometry.explained for geometry in each])
        for pc in range(2):
            findings.add(f"{rule}: PC{pc + 1}'s share of the weights' variance", explained[:, pc])
            for name, factor in (("probability", PROBABILITY), ("latency", LATENCY)):
                share = _shares(each, factor)[:, pc]
                findings.add(f"{rule}: share of PC{pc + 1} that {name} explains", share)
        in_plane = [angle_between_factors(g.ends, PROBABILITY, LATENCY) for g in each]
        findings.add(f"{rule}: angle of the two axes in the plane (°)", in_plane)
        findings.add(f"{rule}: that angle in all of weight space (°)", [g.angle for g in each])
        findings.add(f"{rule}: distance at trial 100", distances(each)[..., -1].mean(axis=1))
    return findings


def _shares(each_seed: list[Geometry], factor: np.ndarray) -> np.ndarray:
    return np.array([share_explained(geometry.ends, factor) for geometry in each_seed])


def _error_scores(rmse: Mapping[str, np.ndarray]) -> list[Score]:
    mean = {rule: values.mean(axis=1) for rule, values in rmse.items()}
    scores = [
        number(
            f"fig8.{rule}_trial{t}", f"RMSE at trial {t}, mean of 60 blocks", mean[rule][:, t - 1]
        )
        for rule in RULES
        for t in COMPARED_TRIALS
    ]
    lead = mean["force"] - mean["hebbian"]
    how = "FORCE's RMSE minus the Hebbian rule's"
    return [
        *scores,
        claim("fig8.behind_at_trial1", f"It starts behind: {how}", lead[:, 0], below=0),
        claim("fig8.ahead_at_trial10", f"It leads by trial 10: {how}", lead[:, 9], above=0),
        claim("fig8.ahead_at_trial100", f"It leads at trial 100: {how}", lead[:, 99], above=0),
    ]


def _geometry_scores(shapes: Mapping[str, list[Geometry]]) -> list[Score]:
    hebbian = shapes["hebbian"]
    distance = {rule: distances(each).mean(axis=1) for rule, each in shapes.items()}
    return [
        claim(
            "fig8.pc1_probability",
            "PC1 sorts mainly by probability: its share of the variance between end points",
            _shares(hebbian, PROBABILITY)[:, 0],
            above=0.5,
        ),
        claim(
            "fig8.pc2_latency",
            "PC2 sorts mainly by latency: its share of the variance between end points",
            _shares(hebbian, LATENCY)[:, 1],
            above=0.5,
        ),
        claim(
            "fig8.orthogonal",
            "The two axes are near orthogonal: their angle in weight space, in degrees",
            [geometry.angle for geometry in hebbian],
            above=70,
        ),
        claim(
            "fig8.returns",
            "Weights head for the single block's end point: distance at trial 100 over trial 1",
            distance["hebbian"][:, -1] / distance["hebbian"][:, 0],
            below=1,
        ),
        claim(
            "fig8.closer_than_force",
            "They stay closer than FORCE's: its distance minus the Hebbian rule's, over all trials",
            (distance["force"] - distance["hebbian"]).mean(axis=1),
            above=0,
        ),
        claim(
            "fig8.force_collapses",
            "FORCE's end points collapse: their spread in the last 20 blocks over single blocks'",
            [geometry.spread for geometry in shapes["force"]],
            below=0.5,
        ),
    ]
