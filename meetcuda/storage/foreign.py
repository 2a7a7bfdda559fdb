"""Names the formats that labs keep and we do not read, and says how to export each."""

import re
from pathlib import Path
from typing import NamedTuple

from meetcuda.errors import InputError

_FROM_MNE = "open the recording in MNE and run raw.annotations.save('events.txt')"
_FROM_PANDAS = "load it with pandas.{}, and pass the DataFrame or save it as CSV"


class Foreign(NamedTuple):
    name: str
    start: bytes
    """A pattern for the file's first bytes."""
    export: str


FOREIGN = (
    Foreign("a BrainVision file", rb"Brain ?Vision (Data Exchange|Core)", _FROM_MNE),
    Foreign(
        "a raw E-Prime log",
        rb"\*\*\* Header Start",
        "open its .edat file in E-DataAid and export that as tab-delimited text",
    ),
    Foreign(
        "a JSON file, as from jsPsych",
        rb"\s*(\[\s*(\{|\[\s*[\d\"{])|\{\s*\")",
        _FROM_PANDAS.format("read_json"),
    ),
    Foreign(
        "a MATLAB file",
        rb"MATLAB \d\.\d MAT-file",
        "save it with writetable; for EEGLAB, writetable(struct2table(EEG.event), 'events.csv')",
    ),
    Foreign("an SPSS file", rb"\$FL[23]@", "use File > Export > CSV Data in SPSS"),
    Foreign("a Stata file", rb"<stata_dta>", _FROM_PANDAS.format("read_stata")),
    Foreign("an R data file", rb"RD[XAB]\d\n|X\n\x00\x00\x00[\x02\x03]", "use write.csv in R"),
    Foreign("a Parquet file", rb"PAR1\x15", _FROM_PANDAS.format("read_parquet")),
    Foreign("a Feather file", rb"ARROW1\x00", _FROM_PANDAS.format("read_feather")),
    Foreign("an HDF5 or NWB file", rb"\x89HDF", "save its table of trials as CSV"),
    Foreign("a NumPy array", rb"\x93NUMPY", "save it as CSV, with a header"),
    Foreign("an EDF or BDF recording", rb"0 {7}.{160}\d\d\.\d\d\.\d\d|\xffBIOSEMI", _FROM_MNE),
    Foreign("a FIF recording", rb"\x00\x00\x00d\x00\x00\x00\x1f", _FROM_MNE),
    Foreign(
        "a pickle, such as PsychoPy's .psydat",
        rb"\x80[\x02-\x05]",
        "use the CSV file that the experiment saved beside it",
    ),
    Foreign("a gzip archive, or a compressed R file", rb"\x1f\x8b", "unpack it, or use write.csv"),
    Foreign("an XML or HTML page", rb"\s*<(\?xml|!DOCTYPE|html)", "save its table as CSV"),
)
_BY_SUFFIX = dict.fromkeys(
    (".edat", ".edat2", ".edat3", ".emrg", ".emrg2", ".emrg3"),
    Foreign("an E-Prime data file", b"", "export it from E-DataAid as tab-delimited text"),
)


def refuse_foreign(path: Path, start: bytes = b"") -> None:
    """`start` is the file's beginning: as it is, or decoded and written as UTF-8."""
    known = (kind for kind in FOREIGN if re.match(kind.start, start, re.DOTALL))
    if kind := _BY_SUFFIX.get(path.suffix.lower()) or next(known, None):
        raise InputError(f"{path} is {kind.name}, which meetcuda does not read; {kind.export}")
