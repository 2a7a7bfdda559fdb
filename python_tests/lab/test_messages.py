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
