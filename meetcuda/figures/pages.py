"""Self-contained HTML pages. Everything that goes into one is escaped."""

import base64
import math
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from meetcuda.storage.files import write_bytes
from meetcuda.version import __version__


def write_page(path: Path, template: str, **values: Any) -> None:
    """`template` is a path within the package."""
    environment = Environment(
        loader=PackageLoader("meetcuda", "."),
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
    write_bytes(
        path, environment.get_template(template).render(version=__version__, **values).encode()
    )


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
    return f"{'seeds' if len(seeds) > 1 else 'seed'} {', '.join(spans)}"
