"""What commits a4ef40f and 21fa9d3 gave and offered. Their files in stored/ never change."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

import released_cases
import released_lab_cases

STORED = Path(__file__).parent / "stored"
CASES = released_cases.CASES | released_lab_cases.CASES


def stored(kind):
    return [json.loads((STORED / f"released-{n}{kind}.json").read_text()) for n in ("", "lab-")]


BITS = {name: bits for release in stored("bits") for name, bits in release.items()}
# A BIDS row now has its event's times, and its cue's stand beside them.
MOVED_COLUMNS = {"written, bids": {"onset": "cue_onset", "duration": "cue_duration"}}
NAMES = [pytest.param(*item, id=item[0]) for release in stored("names") for item in release.items()]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", BITS)
def test_the_bits_are_kept(name):
    found = CASES[name]()
    found |= {old: found[new] for old, new in MOVED_COLUMNS.get(name, {}).items()}
    # Later versions may append variables and columns.
    assert {key: found.get(key) for key in BITS[name]} == BITS[name]
    if name.startswith("regressors"):
        assert list(found)[: len(BITS[name])] == list(BITS[name])


@pytest.mark.parametrize(("module", "names"), NAMES)
def test_the_import_paths_and_arguments_are_kept(module, names):
    for path, released in names.items():
        found = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name)
        if released:
            parameters = inspect.signature(found).parameters
            assert set(released) <= set(parameters), path
            by_position = [n for n, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
            assert all(old == new for old, new in zip(released, by_position, strict=False)), path
