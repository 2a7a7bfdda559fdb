"""A run of the paper's task loads little, and none of the lab."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import meetcuda
from meetcuda.errors import on_command_line, option

LOADED = """
import json, sys, meetcuda
meetcuda.run(sys.argv[1], params={"n_neurons": 20})
own = (module for name, module in sys.modules.items() if name.startswith("meetcuda"))
print(json.dumps({module.__name__: module.__file__ for module in own}))
"""


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["fig4a", "examples/schedule.csv"])
def test_a_run_of_blocks_loads_no_lab(schedule):
    printed = subprocess.check_output(
        [sys.executable, "-c", LOADED, schedule], cwd=Path(__file__).parents[1]
    )
    files = json.loads(printed)
    assert [name for name in files if name.startswith("meetcuda.lab")] == []
    if schedule == "fig4a":
        sources = [Path(file).read_text() for file in files.values() if file.endswith(".py")]
        assert sum(source.count("\n") for source in sources) <= 6500


def test_each_caller_is_told_of_options_in_their_own_terms():
    def told():
        return option("event_column"), option("unit", "ms"), option("stream", True)

    assert told() == ("event_column=", 'unit="ms"', "stream=True")
    with on_command_line():
        assert told() == ("--event-column", "--unit ms", "--stream")


def test_options_for_reading_do_nothing_to_blocks_and_say_so():
    with pytest.warns(meetcuda.MeetcudaWarning, match="for a file of real trials"):
        meetcuda.run("fig4a", params={"n_neurons": 20}, reading=meetcuda.TrialOptions(unit="s"))
