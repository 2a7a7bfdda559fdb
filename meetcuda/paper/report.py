"""The report: one HTML file that holds its own pictures."""

import math
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from meetcuda.figures.pages import write_page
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


def write_report(path: Path, sections: Sequence[Section], changed: Mapping[str, Any]) -> None:
    write_page(
        path,
        "paper/report.html.jinja",
        sections=sections,
        tally=_tally(sections),
        changed=changed,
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
    header = ["what is compared", "paper", "ours (95% interval)", "verdict", "by the pooled RMSE"]
    rows = [header, ["---"] * len(header)]
    for own, pooled in (pair for section in sections for pair in section.rows):
        mean, low, high = own.ours
        interval = "" if math.isnan(low) else f" ({low:.3f} to {high:.3f})"
        verdict, other = (s.verdict.replace("differs", "**differs**") for s in (own, pooled))
        rows.append(
            [
                f"`{own.id}`: {own.meaning}",
                own.paper,
                f"{mean:.3f}{interval}",
                f"{verdict}; *{own.marks}*" if own.marks else verdict,
                f"{pooled.ours.mean:.3f}, {other}",
            ]
        )
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    argument = textwrap.fill(measure_argument(), 100)
    write_bytes(
        path,
        f"\n## The measure\n\n{argument}\n\n## All rows\n\n{_tally(sections)}\n\n{table}".encode(),
    )
