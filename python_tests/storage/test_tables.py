import pytest

from meetcuda.storage.tables import as_text


@pytest.mark.parametrize("label", ["=A1", "+A1", "@SUM(A1)", "-A1", "-1+A1", "-1\n+A1"])
def test_a_formula_is_marked_as_text(label):
    assert as_text(label) == f"'{label}"


@pytest.mark.parametrize("label", ["tone", "a=b", "-1", "-0.9891", "> 0"])
def test_all_else_is_left_alone(label):
    assert as_text(label) == label
