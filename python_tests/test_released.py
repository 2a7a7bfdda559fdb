"""What commits a4ef40f, 21fa9d3 and e083391 gave and offered. Files in stored/ never change."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

import meetcuda
import released_cases
import released_lab_cases
import released_later_cases
from meetcuda.storage import formats
from meetcuda.storage.arrays import load_arrays

STORED = Path(__file__).parent / "stored"
CASES = released_cases.CASES | released_lab_cases.CASES | released_later_cases.CASES


def stored(kind):
    paths = (STORED / f"released-{release}{kind}.json" for release in ("", "lab-", "later-"))
    return [json.loads(path.read_text()) for path in paths]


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


def test_a_pickled_simulator_is_rebuilt():
    """Makes the calls that a pickle from e083391 holds, since the project loads no stored one."""
    path = STORED / "simulator-v1.safetensors"
    rebuild = importlib.import_module("meetcuda.simulation.simulator").Simulator._rebuild
    backend = importlib.import_module("meetcuda.backends.native").CpuBackend("portable")
    rebuilt = rebuild(*load_arrays(path, formats.SIMULATOR), backend, None)
    expected = meetcuda.Simulator.load(path).run(steps=50).outputs
    assert rebuilt.run(steps=50).outputs.tolist() == expected.tolist()
