"""Tables as people save them, and TOML."""

import pytest
from hypothesis import given, strategies as st

from meetcuda import Block, InputError, Parameters, TrialOptions
from meetcuda.limits import MAX_FILE_BYTES
from meetcuda.meet.setup import read_schedule

CLEAN = "trials,p_A,isi_A,p_B,isi_B\n100,0.8,30,0.2,90\n50,0.25,60,0.5,120\n"
BLOCKS = (
    Block({"A": 0.8, "B": 0.2}, {"A": 30, "B": 90}, 100),
    Block({"A": 0.25, "B": 0.5}, {"A": 60, "B": 120}, 50),
)
SAVED = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": ("Größe – März\r\n" + CLEAN.replace("\n", "\r\n")).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "sep line": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "columns swapped": b"p_B,isi_B,trials,isi_A,p_A\n0.2,90,100,30,0.8\n0.5,120,50,60,0.25",
    "tabs": CLEAN.replace(",", "\t").encode(),
    "upper": CLEAN.upper().encode(),
    "lower": CLEAN.lower().encode(),
    "spaces": CLEAN.replace(",", " ,\u00a0").encode(),
    "title and empty rows": ("My study, week 2\n\n" + CLEAN.replace("\n", "\n,,,,\n\n")).encode(),
    "units": CLEAN.replace("0.8", "80%").replace(",30", ",30 ms").replace("120", "0.12 s").encode(),
    "headed units": b"Trials,p(A) [%],ISI A (s),p B,isi_B\n100,80,.03,.2,90\n50,25,.06,.5,120",
}


@pytest.fixture
def read(tmp_path):
    def call(content, name="blocks.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_schedule(tmp_path / name, Parameters(), TrialOptions(**options))

    return call


@pytest.mark.parametrize("form", SAVED)
def test_every_form_reads_as_the_clean_one(read, form):
    schedule = read(SAVED[form])
    assert (schedule.blocks, schedule.events) == (BLOCKS, ("A", "B"))


def test_several_latencies_in_a_cell(read):
    (block,) = read("trials,p_A,isi_A,p_B,isi_B\n5,0.5,30 | 90,0.5,30: 70% | 90: 30%").blocks
    assert block.isi == {"A": {30: 0.5, 90: 0.5}, "B": {30: 0.7, 90: 0.3}}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "25", "row 3, column 'p_A': .* write 25%"),
        ("0.25", "often", "row 3, column 'p_A': 'often' is not a number"),
        ("0.25", "", "row 3, column 'p_A': it is empty"),
        ("0.25", "0.75", r"row 3: p\(A\) \+ p\(B\) is 1.25"),
        ("0.25", "0,25", "row 3, column 6: .* decimal comma"),
        ("0.8", '"0.8', "row 2: a quotation mark is never closed"),
        ("120", "190", "row 3, column 'isi_B': .* past the trial's end"),
        ("120", "12%", "row 3, column 'isi_B': 12% is not a time"),
        ("50,", "2.5,", "row 3, column 'trials': .* not a whole number"),
        ("isi_B", "latency", "has no column 'isi_B'"),
        ("p_B", "P_a", "two columns named"),
        ("trials", "count", "has no header with 'trials'"),
        (CLEAN, "\n", "is empty"),
        (CLEAN, "PK\x03\x04", "is a spreadsheet"),
    ],
)
def test_a_mistake_is_located(read, old, new, message):
    with pytest.raises(InputError, match=rf"blocks\.csv.*{message}"):
        read(CLEAN.replace(old, new))


def test_a_lone_separator_is_not_guessed(read):
    with pytest.raises(InputError, match=r"row 2, column 'trials': '1\.000' could be 1000 or 1"):
        read("trials;p_A;isi_A\n1.000;1;30")


def test_a_code_page_is_taken_when_named_and_not_guessed_when_it_matters(read):
    content = "trials,p_звук,isi_звук\n5,1,30".encode("cp1251")
    assert read(content, encoding="cp1251").events == ("звук",)
    with pytest.raises(InputError, match="name its encoding"):
        read(content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match=r"100,000,001 bytes .* limit of 100,000,000"):
        read_schedule(tmp_path / "huge.csv", Parameters())


TOML = """
[[block]]
p = { A = "80%", B = 0.2 }
isi = { A = "30 ms", B = 90 }
[[block]]
trials = 50
p = { A = 0.25, B = 0.5 }
isi = { A = 60, B = 120 }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_toml(read, encoding):
    assert read(TOML.encode(encoding), "blocks.toml").blocks == BLOCKS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "block 2: unknown key 'trails'; did you mean 'trials'"),
        ("0.25", "0.75", "block 2: .* more than 1"),
        ("= 50", "=", "is not valid TOML.*line 6"),
    ],
)
def test_a_mistake_in_toml_is_located(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(TOML.replace(old, new), "blocks.toml")


@given(st.integers(0, len(CLEAN)), st.text('0123456789,;.\t\n"%e-|: s\x00é', max_size=5))
def test_any_edit_gives_a_schedule_or_a_message_that_names_the_file(tmp_path_factory, at, typed):
    path = tmp_path_factory.getbasetemp() / "edited.csv"
    path.write_text(CLEAN[:at] + typed + CLEAN[at:])
    try:
        outcome = f"edited {read_schedule(path, Parameters()).trials}"
    except InputError as error:
        outcome = str(error)
    assert "edited" in outcome
