"""Counts what became of every file, sheet and row."""

from collections import Counter
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, SupportsInt

MAX_SHOWN = 6


@dataclass
class Ledger:
    """Whatever is not used stands under a reason.

    Attributes:
        findings: What was worked out from the files, such as their order, each as a sentence.
    """

    files_used: int = 0
    files_left_out: dict[str, list[str]] = field(default_factory=dict)
    sheets_used: list[str] = field(default_factory=list)
    sheets_left_out: dict[str, list[str]] = field(default_factory=dict)
    rows_read: int = 0
    rows_used: int = 0
    rows_left_out: Counter[str] = field(default_factory=Counter)
    findings: list[str] = field(default_factory=list)

    def leave_file(self, name: object, reason: str) -> None:
        self.files_left_out.setdefault(reason, []).append(str(name))

    def leave_sheets(self, names: list[str], reason: str) -> None:
        if names:
            self.sheets_left_out.setdefault(reason, []).extend(names)

    def find(self, sentence: str) -> None:
        if sentence not in self.findings:
            self.findings.append(sentence)

    def to_json(self) -> dict[str, Any]:
        reasons = dict((+self.rows_left_out).most_common())
        return {
            "files": {"used": self.files_used, "left_out": self.files_left_out},
            "sheets": {"used": self.sheets_used, "left_out": self.sheets_left_out},
            "rows": {"read": self.rows_read, "used": self.rows_used, "left_out": reasons},
            "findings": self.findings,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Ledger":
        parts = {part: deepcopy(stored[part]) for part in ("files", "sheets", "rows")}
        parts["rows"]["left_out"] = Counter(parts["rows"]["left_out"])
        counts = {f"{part}_{name}": v for part, own in parts.items() for name, v in own.items()}
        return cls(**counts, findings=list(stored["findings"]))

    def lines(self) -> list[str]:
        rows = (+self.rows_left_out).most_common()
        reasons = [f"{count} {reason}" for reason, count in rows[:MAX_SHOWN]]
        if rest := sum(count for _, count in rows[MAX_SHOWN:]):
            reasons.append(f"{rest} for other reasons")
        read, files = counted(self.rows_read, "row"), counted(self.files_used, "file")
        lines = [f"Used {self.rows_used} of {read} in {files}."]
        if reasons:
            lines[0] += f" Not used: {', '.join(reasons)}."
        if self.sheets_used:
            lines.append(f"Sheets read: {listing(self.sheets_used)}.")
        for noun, left_out in (("file", self.files_left_out), ("sheet", self.sheets_left_out)):
            lines += [
                f"Not read: {counted(len(names), noun)} {reason} ({listing(names, 2)})."
                for reason, names in left_out.items()
            ]
        return lines + self.findings


def counted(number: SupportsInt, noun: str) -> str:
    return f"{number} {noun}" if int(number) == 1 else f"{number} {noun}s"


def listing(names: Iterable[object], most: int = MAX_SHOWN) -> str:
    names = list(names)
    return ", ".join(map(str, names[:most])) + (" and more" if len(names) > most else "")
