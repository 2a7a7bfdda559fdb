"""Mistakes that are hard to see in an editor are named."""

import pytest

from meetcuda import InputError, Parameters, TrialOptions
from meetcuda.meet.setup import read_schedule

BLOCK = '[[block]]\np = { A = 1 }\nisi = { A = 30 }\ntrials = "150"\n'


@pytest.fixture
def read(tmp_path):
    def call(name, text, saved_as="utf-8", **options):
        (tmp_path / name).write_text(text, saved_as)
        return read_schedule(tmp_path / name, Parameters(), TrialOptions(**options))

    return call


def test_a_quoted_count_is_taken(read):
    assert read("a.toml", BLOCK).trials == 150


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("p =", "p\u00a0=", "non-breaking space"),
        ('"150"', "“150”", "left double quotation mark"),
        ("150", "1.000", "whole number"),
    ],
)
def test_toml_that_only_looks_right(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read("a.toml", BLOCK.replace(old, new))


@pytest.mark.parametrize("options", [{"events": ["тон"]}, {"event_column": "тип"}])
def test_garbled_labels_suggest_the_encoding(read, options):
    text = "тип,event,isi\nтон,тон,30\n"
    with pytest.raises(InputError, match="encoding="):
        read("a.csv", text, "cp1251", **options)
    assert read("a.csv", text, "cp1251", encoding="cp1251", **options).events == ("тон",)


@pytest.mark.parametrize("typo", ["tnoe", "ton", "toone", "tome"])
def test_a_label_one_typo_from_an_event_is_pointed_out(read, typo):
    with pytest.warns(UserWarning, match=f"row 3, .* '{typo}' is not read as 'tone'"):
        read("a.csv", f"event,isi\ntone,30\n{typo},30\n", events=["tone"])


def test_the_command_gives_an_error_first_and_names_flags(cli, tmp_path, recwarn):
    for name in "abc":
        (tmp_path / f"{name}.csv").write_text("onset,duration,trial_type\n0,0,A\n1,0,cue\n2,0,A")
    (tmp_path / "d.csv").write_text("onset,duration,trial_type\n1,3,cue\n2,0,A")
    code, printed = cli("trials", *sorted(tmp_path.iterdir()), "--cue", "cue")
    _, error, note = printed.split("meetcuda: ")
    assert (code, error[:5], note[:4]) == (2, "error", "note")
    assert "--duration-column none" in error
    assert note.endswith("(and 2 more like it)")


@pytest.mark.parametrize(
    "above",
    [
        "",
        "my study\n",
        "STRING\tSTRING\tINTEGER\n1\t2\t2\n",
        "a\tb\t3\nVARIABLE\tVARIABLE\tLEVEL\n",
    ],
)
def test_the_listing_finds_the_header(cli, tmp_path, above):
    rows = "Name\tOutcome\tWait\nfirst\tsun\t900\nsecond\train\t900\nthird\tsun\t500"
    (tmp_path / "a.txt").write_text(above + rows)
    assert "has 3 rows, and these columns: 'Name':" in cli("trials", tmp_path / "a.txt")[1]


def test_row_names_are_named_as_the_cause(read):
    with pytest.raises(InputError, match=r"row\.names = FALSE"):
        read("a.tsv", '"event"\t"isi"\n"1"\t"A"\t30\n"2"\t"B"\t30\n')
