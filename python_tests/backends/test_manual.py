import re

import pytest

from compiling import ROOT
from helpers import backend_named


@pytest.mark.parametrize("op", ["run_program", "run_readouts"])
def test_the_manual_gives_an_ops_signature_and_each_argument(op):
    text = (ROOT / "docs" / "cuda.md").read_text()
    names = [each.name for each in getattr(backend_named("cpu").ops, op).default._schema.arguments]
    written = re.search(rf"^{op}\((.*?)\)", text, re.MULTILINE | re.DOTALL)[1]
    assert [word.partition("=")[0].strip() for word in written.split(",")] == names
    assert [name for name in names if f"`{name}`" not in text] == []
