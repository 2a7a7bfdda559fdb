"""Writes regressors: as one table, or as a file for each run in a derivatives folder."""

import gzip
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from meetcuda.errors import InputError, check_known, option, spelled
from meetcuda.lab.regressors.columns import describe_columns
from meetcuda.lab.regressors.layouts import bids_events, glm_events
from meetcuda.storage.files import check_output, check_table_paths, write_bytes, write_json
from meetcuda.storage.tables import as_text, write_frame
from meetcuda.version import __version__

ENDINGS = {
    "table": ("meetcuda", "regressors"),
    "bids": ("meetcuda", "events"),
    "glm": ("glm", "events"),
}
"""Each format's desc- label and suffix."""
DESCRIPTION = "dataset_description.json"
IGNORED = ".bidsignore"
# The validator allows desc- on the events of EEG and the like, but not of a scan or a split.
_NOT_IN_BIDS = re.compile(r"/(func|pet|perf|anat|dwi)/|_split-|_(regressors|stim)$")
# PyBIDS takes a sidecar's keys as tags, and refuses one that is also an entity of the file's name.
_ENTITIES = re.compile(
    "subject|session|task|run|acquisition|ceagent|direction|reconstruction|echo|desc|recording|"
    "space|part|tracer|sample|tracksys|datatype|suffix|extension"
)
_HARMLESS = re.compile(r"[+@=-]+|[+@-][\w .%$€£]*")
RunFacts = Mapping[str, Any]
"""One of the recordings of `columns.run_facts`."""


@dataclass(frozen=True)
class Destination:
    """Where each file will go. Making one refuses whatever could not be written."""

    path: Path
    format: str
    recordings: Sequence[RunFacts]
    in_folder: bool

    @classmethod
    def create(
        cls,
        path: Path,
        format: str | None,
        recordings: Sequence[RunFacts],
        overwrite: bool,
        signal: bool = False,
    ) -> "Destination":
        is_bids = any(recording["bids"] for recording in recordings)
        several_files = is_bids or path.is_dir() or not path.suffix
        in_folder = path.suffix.lower() != ".tsv" and several_files
        check_known("format", format := format or ("bids" if in_folder else "table"), ENDINGS)
        self = cls(path, format, recordings, in_folder)
        if in_folder:
            self._check_folder()
        else:
            check_table_paths(path, overwrite)
            if format != "table" and len(recordings) > 1:
                runs = f"each of the {len(recordings)} runs needs a file of its own"
                raise InputError(f"{runs}, so {path} must be a folder")
        for file in (*(self.tables() if in_folder else ()), *(self.signals() if signal else ())):
            for output in (file, _sidecar(file)) if file.parent.exists() else ():
                check_output(output, overwrite)
        return self

    def _check_folder(self) -> None:
        nearest = next(filter(Path.exists, (self.path, *self.path.absolute().parents)))
        check_output(nearest / ".meetcuda", overwrite=True)
        description = self.path / DESCRIPTION
        if description.exists() and b'"meetcuda"' not in description.read_bytes():
            raise InputError(
                f"{self.path} is another BIDS dataset; write to a folder of its own, such as "
                f"{self.path / 'derivatives/meetcuda'}"
            )

    def _stems(self) -> list[tuple[str, str | None]]:
        """A run's name is its file's, with its group and number where that is not enough.

        BIDS has no entities for these, so there they come apart, as the end of a desc- label.
        """
        files, stems = defaultdict(list), list[tuple[str, str | None]]()
        for recording in self.recordings:
            files[recording["file"]].append(recording["rows"])
        for recording in self.recordings:
            file = Path(recording["file"])
            # A table that was mended by hand must not send a file out of the folder.
            if not recording["bids"] or file.is_absolute() or ".." in file.parts:
                file = Path("-".join(file.parts[-2:]).replace("..", ""))
            stem = re.sub(r"(_events|_beh)$", "", str(file.with_suffix(""))).replace(" ", "")
            is_bids = bool(recording["bids"] or re.match(r"sub-[^_]+_(.+_)?task-", stem))
            # Groups or clocks that share a file are told apart by the values in which they differ.
            sharing = files[recording["file"]]
            for name, value in recording["rows"].items() if len(sharing) > 1 else ():
                varies = any(other[name] != value for other in sharing)
                if varies or not (is_bids or name in ("participant", "session")):
                    stem += f"{'_desc-' if is_bids else '_'}{_plain(name)}-{_plain(value)}"
            stems.append(_apart_from_desc(stem) if is_bids else (stem, None))
        if len({str(stem).casefold() for stem in stems}) == len(stems):
            return stems
        return [
            (f"{stem}_n-{n}", None) if label is None else (stem, f"{label}N{n}")
            for n, (stem, label) in enumerate(stems, 1)
        ]

    def tables(self) -> list[Path]:
        maker, suffix = ENDINGS[self.format]
        names = (f"{stem}_desc-{maker}{label or ''}_{suffix}.tsv" for stem, label in self._stems())
        return [self.path / name for name in names]

    def signals(self) -> list[Path]:
        paths, own = [], self.path.stem.removesuffix("_events")
        for stem, label in self._stems():
            desc = "" if label is None else f"_desc-meetcuda{label}"
            if self.in_folder:
                paths.append(self.path / f"{stem}_recording-prediction{desc}_stim.tsv.gz")
            else:
                run = f"_{Path(stem).name}{desc if label else ''}" if self.recordings[1:] else ""
                paths.append(self.path.with_name(f"{own}{run}_stim.tsv.gz"))
        return paths

    def write(
        self,
        table: pd.DataFrame,
        signal: pd.DataFrame | None = None,
        modulators: Sequence[str] | None = None,
    ) -> None:
        for path, rows, about in self.files(table, modulators):
            path.parent.mkdir(parents=True, exist_ok=True)
            (write_frame if self.format == "table" else _write_events)(path, rows)
            write_json(_sidecar(path), about)
        if self.in_folder and any(recording["bids"] for recording in self.recordings):
            self._describe_dataset(signal is not None)
        if signal is not None:
            for path, samples in zip(self.signals(), _by_run(signal, self.recordings), strict=True):
                _write_signal(path, samples)

    def _describe_dataset(self, signal: bool) -> None:
        """Both files are the user's to edit, so nothing in them is replaced."""
        if not (self.path / DESCRIPTION).exists():
            facts = {"Name": "meetcuda regressors", "BIDSVersion": "1.10.0"}
            made_by = [{"Name": "meetcuda", "Version": __version__}]
            origin = {"DatasetType": "derivative", "GeneratedBy": made_by}
            write_json(self.path / DESCRIPTION, facts | origin)
        files = [*self.tables(), *(self.signals() if signal else ())]
        stems = [file.relative_to(self.path).as_posix().partition(".")[0] for file in files]
        wanted = [f"/{stem}.*" for stem in stems if _NOT_IN_BIDS.search(stem)]
        ignore = self.path / IGNORED
        lines = ignore.read_bytes().splitlines() if ignore.exists() else []
        if new := [line.encode() for line in wanted if line.encode() not in lines]:
            write_bytes(ignore, b"\n".join([*lines, *new, b""]))

    def files(
        self, table: pd.DataFrame, modulators: Sequence[str] | None
    ) -> list[tuple[Path, pd.DataFrame, dict[str, Any]]]:
        """Each file's rows and description. Whatever the format cannot hold is refused here."""
        if modulators and self.format != "glm":
            raise InputError(f"{spelled('modulators')} are for {option('format', 'glm')}")
        parts = [(self.path, table)]
        if self.in_folder:
            parts = list(zip(self.tables(), _by_run(table, self.recordings), strict=True))
        return [(path, *self._laid_out(rows, modulators)) for path, rows in parts]

    def _laid_out(
        self, table: pd.DataFrame, modulators: Sequence[str] | None
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        if self.format == "table":
            return table, _for_pybids(table.attrs) if self.in_folder else table.attrs
        rows = bids_events(table) if self.format == "bids" else glm_events(table, modulators)
        about = table.attrs["meetcuda"] | {"unit": "s"}
        about.pop("recordings", None)
        described: dict[str, Any] = {"Description": "What the model expected before each trial."}
        described |= describe_columns(rows, about["events"], "s")
        if self.format == "bids":
            described["onset"]["Description"] = (
                "When the event started, or for an omission, when one was expected."
            )
            described["duration"]["Description"] = "How long the event lasted."
            described["event"]["Levels"] = {_label(name): name for name in about["events"]}
        return rows, _for_pybids(described | {"meetcuda": about})


def _for_pybids(sidecar: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in sidecar.items() if not _ENTITIES.fullmatch(key)}
    moved = {key: value for key, value in sidecar.items() if key not in kept}
    return kept | {"meetcuda": sidecar["meetcuda"] | {"columns": moved}}


def _apart_from_desc(stem: str) -> tuple[str, str]:
    stem, *labels = stem.split("_desc-")
    return stem, "".join(word.title() for word in re.findall("[A-Za-z0-9]+", " ".join(labels)))


def _write_events(path: Path, rows: pd.DataFrame) -> None:
    """Programs read these, so a label gets an apostrophe only if a spreadsheet could run it."""
    shown = pd.DataFrame({_label(name): list(map(_label, own)) for name, own in rows.items()})
    text = shown.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.10g")
    write_bytes(path, text.encode())


def _label(cell: Any) -> Any:
    return as_text(cell) if isinstance(cell, str) and not _HARMLESS.fullmatch(cell) else cell


def _plain(value: object) -> str:
    return re.sub(r"[\W_]", "", str(value).removesuffix(".0"))[:40]


def _by_run(table: pd.DataFrame, recordings: Sequence[RunFacts]) -> list[pd.DataFrame]:
    """Each recording's rows. Their attrs name that recording alone, as pandas copies them often."""
    plain = pd.DataFrame(table)
    plain.attrs = {}
    names = [name for recording in recordings[:1] for name in recording["rows"] if name in table]
    groups = dict(iter(plain.groupby(names, sort=False))) if names else {(): plain}
    parts = []
    for recording in recordings:
        rows = groups.get(tuple(recording["rows"][name] for name in names), plain[:0])
        rows.attrs = dict(table.attrs)
        if "meetcuda" in table.attrs:
            rows.attrs["meetcuda"] = table.attrs["meetcuda"] | {"recordings": [recording]}
        parts.append(rows)
    return parts


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")


def _write_signal(path: Path, signal: pd.DataFrame) -> None:
    """As a BIDS continuous recording: no header, and the columns' names in the sidecar."""
    values = signal.filter(regex="^prediction_")
    text = values.to_csv(sep="\t", header=False, index=False, float_format="%.5g")
    write_bytes(path, gzip.compress(text.encode(), compresslevel=3, mtime=0))
    about = {"SamplingFrequency": signal.attrs["rate"], "StartTime": 0, "Columns": list(values)}
    meaning = {"Description": "The model's prediction that an event is under way."}
    write_json(_sidecar(path), about | meaning | dict.fromkeys(values.columns, meaning))


def save_regressors(
    table: pd.DataFrame,
    path: str | PathLike[str],
    *,
    overwrite: bool = False,
    format: str | None = None,
    modulators: Sequence[str] | None = None,
) -> None:
    """Write regressors as TSV, each with a JSON file beside it that describes its columns.

    Args:
        table: From `meetcuda.regressors`.
        path: A .tsv file, or a folder for a file for each run.
        overwrite: Replace files that exist.
        format: "table", "bids" or "glm"; by default "table" for a file and "bids" for a folder.
        modulators: For "glm", as in `glm_events`.

    Examples:
        >>> options = {"cue": "cue", "events": ["tone", "flash"], "seeds": 0}
        >>> table = meetcuda.regressors("examples/simulated_events.tsv", **options)
        >>> meetcuda.save_regressors(table, "sub-01_task-cue_events.tsv", format="bids")
    """
    known = table.attrs.get("meetcuda", {}).get("recordings", [])
    recordings = [r for r, rows in zip(known, _by_run(table, known), strict=True) if len(rows)]
    Destination.create(Path(path), format, recordings, overwrite).write(table, None, modulators)
