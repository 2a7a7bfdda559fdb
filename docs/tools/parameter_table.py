"""Rewrites the table of parameters in docs/model.md from the fields of `Parameters`."""

import re
from pathlib import Path
from typing import Any

from meetcuda.model.parameters import PRESETS, Parameters

PAGE = Path(__file__).parents[1] / "model.md"
HEADER = "| parameter | `paper` | `tuned` | meaning | source |\n| --- | --- | --- | --- | --- |\n"


def shown(value: Any) -> str:
    if isinstance(value, str):
        return f"`{value}`"
    if isinstance(value, bool | None):
        return str(value).lower()
    return f"{value:g}".replace("-", "−")


def table() -> str:
    rows = []
    for name, field in Parameters.model_fields.items():
        tuned = shown(PRESETS["tuned"][name]) if name in PRESETS["tuned"] else ""
        facts: Any = field.json_schema_extra
        cells = (f"`{name}`", shown(field.default), tuned, field.description, facts["source"])
        rows.append(f"| {' | '.join(map(str, cells))} |\n")
    return HEADER + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(re.sub(re.escape(HEADER) + r"(\|.*\n)*", lambda _: table(), PAGE.read_text()))
