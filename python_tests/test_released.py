"""What commit a4ef40f gave and offered. The files in stored/ came from it and never change."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from released_cases import CASES

STORED = Path(__file__).parent / "stored"
BITS = json.loads((STORED / "released-bits.json").read_text())
NAMES = json.loads((STORED / "released-names.json").read_text())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", BITS)
def test_the_bits_are_kept(name):
    found = CASES[name]()
    # Later versions may append variables and columns.
    assert {key: found.get(key) for key in BITS[name]} == BITS[name]
    if name.startswith("regressors"):
        assert list(found)[: len(BITS[name])] == list(BITS[name])


@pytest.mark.parametrize("module", NAMES)
def test_the_import_paths_and_arguments_are_kept(module):
    for path, released in NAMES[module].items():
        found = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name)
        if released:
            parameters = inspect.signature(found).parameters
            assert set(released) <= set(parameters), path
            by_position = [n for n, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
            assert all(old == new for old, new in zip(released, by_position, strict=False)), path
