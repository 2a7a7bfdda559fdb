"""The report: one HTML file that holds its own pictures."""

import base64
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from meetcuda.paper.findings import VERDICT_RULE, Findings
from meetcuda.storage.files import write_bytes
from meetcuda.version import __version__


class Section(NamedTuple):
    name: str
    title: str
    seeds: Sequence[int]
    png: bytes
    findings: Findings


def write_report(path: Path, sections: Sequence[Section], changed: Mapping[str, Any]) -> None:
    environment = Environment(
        loader=PackageLoader("meetcuda.paper", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "shown": _shown,
        "seeds": _seeds,
        "base64": lambda content: base64.b64encode(content).decode(),
    }
    page = environment.get_template("report.html.jinja").render(
        sections=sections,
        counts=Counter(s.verdict for section in sections for s in section.findings.scores),
        changed=changed,
        rule=VERDICT_RULE,
        version=__version__,
    )
    write_bytes(path, page.encode())


def _shown(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "–"
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.1e}" if 0 < abs(value) < 0.001 else f"{value:.3f}"


def _seeds(seeds: Sequence[int]) -> str:
    spans = []
    for _, group in groupby(enumerate(sorted(seeds)), lambda pair: pair[1] - pair[0]):
        first, *rest = (seed for _, seed in group)
        spans.append(f"{first} to {rest[-1]}" if rest else str(first))
    return f"seed{'s' * (len(seeds) > 1)} {', '.join(spans)}"
