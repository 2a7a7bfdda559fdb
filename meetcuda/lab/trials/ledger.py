"""Counts what became of every file, sheet and row."""

from collections import Counter
from collections.abc import Iterable, Mapping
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

    def leave_sheet(self, name: str, reason: str) -> None:
        self.sheets_left_out.setdefault(reason, []).append(name)

    def find(self, sentence: str) -> None:
        if sentence not in self.findings:
            self.findings.append(sentence)

    def to_json(self) -> dict[str, Any]:
        return {
            "files": {"used": self.files_used, "left_out": self.files_left_out},
            "sheets": {"used": self.sheets_used, "left_out": self.sheets_left_out},
            "rows": {
                "read": self.rows_read,
                "used": self.rows_used,
                "left_out": dict((+self.rows_left_out).most_common()),
            },
            "findings": self.findings,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Ledger":
        files, sheets, rows = (stored[part] for part in ("files", "sheets", "rows"))
        return cls(
            files["used"],
            dict(files["left_out"]),
            list(sheets["used"]),
            dict(sheets["left_out"]),
            rows["read"],
            rows["used"],
            Counter(rows["left_out"]),
            list(stored["findings"]),
        )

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
