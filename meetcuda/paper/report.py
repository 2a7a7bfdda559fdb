"""The report: one HTML file that holds its own pictures."""

import math
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from meetcuda.figures.pages import write_page
from meetcuda.paper.conclusions import FIG8_SEEDS, READINGS, Conclusion
from meetcuda.paper.findings import VERDICT_RULE, Findings, Score, measure_argument
from meetcuda.storage.files import write_bytes


class Section(NamedTuple):
    name: str
    title: str
    seeds: Sequence[int]
    png: bytes
    findings: Findings
    pooled: Sequence[Score] = ()
    """The same rows, scored by `rmse`."""

    @property
    def rows(self) -> list[tuple[Score, Score]]:
        return list(zip(self.findings.scores, self.pooled or self.findings.scores, strict=True))


def write_report(
    path: Path,
    sections: Sequence[Section],
    changed: Mapping[str, Any],
    preset: str = "paper",
    conclusions: Sequence[Conclusion] = (),
) -> None:
    write_page(
        path,
        "paper/report.html.jinja",
        sections=sections,
        tally=_tally(sections),
        changed=changed,
        preset=preset,
        conclusions=conclusions,
        readings=READINGS,
        fig8_seeds=FIG8_SEEDS,
        rule=VERDICT_RULE,
        argument=measure_argument().replace("`", ""),
    )


def _tally(sections: Sequence[Section]) -> str:
    rows = [pair for section in sections for pair in section.rows]
    own, pooled = (
        "{holds} hold, {differs} differ and {unclear} are unclear".format_map(
            Counter(pair[place].verdict for pair in rows)
        )
        for place in (0, 1)
    )
    return f"Of {len(rows)} rows, {own} by the paper's measure. By the pooled RMSE, {pooled}."


def write_markdown(path: Path, sections: Sequence[Section]) -> None:
    """The scorecard, as it ends docs/scorecard.md."""
    header = ["what is compared", "paper", "ours (95% interval)", "seeds below the paper"]
    rows = []
    for own, pooled in (pair for section in sections for pair in section.rows):
        mean, low, high = own.ours
        interval = "" if math.isnan(low) else f" ({low:.3f} to {high:.3f})"
        rows.append(
            [
                f"`{own.id}`: {own.meaning}",
                own.paper,
                f"{mean:.3f}{interval}",
                own.share_below,
                f"{_verdict(own)}; *{own.marks}*" if own.marks else _verdict(own),
                f"{pooled.ours.mean:.3f}, {_verdict(pooled)}",
            ]
        )
    table = _table([*header, "verdict", "by the pooled RMSE"], rows)
    argument = textwrap.fill(measure_argument(), 100)
    write_bytes(
        path,
        f"\n## The measure\n\n{argument}\n\n## All rows\n\n{_tally(sections)}\n\n{table}".encode(),
    )


def write_conclusions(path: Path, conclusions: Sequence[Conclusion]) -> None:
    """The table that opens docs/scorecard.md. With no rows, an earlier one would mislead."""
    if not conclusions:
        path.unlink(missing_ok=True)
        return
    rows = [
        [
            f"{row.words} (`{row.scores[0].id}` {row.scores[0].paper})",
            row.survives,
            *(f"{_verdict(score)}, {score.ours.mean:.3f}" for score in row.scores),
        ]
        for row in conclusions
    ]
    table = _table(["conclusion, and its test", "survives", *READINGS], rows)
    write_bytes(path, f"\n{table}\n".encode())


def _verdict(score: Score) -> str:
    return score.verdict.replace("differs", "**differs**")


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
