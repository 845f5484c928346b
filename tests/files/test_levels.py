import numpy as np
import pytest

from torchgal.errors import InputError
from torchgal.files import as_levels

RETURNS = "t,Mkt-RF,RF,Payment\n1,9,1,200\n2,-22,2,300\n"


def test_columns_are_added_before_compounding(read):
    columns = {"market": ["mkt-rf", "RF"], "bills": "RF", "paid": "payment"}
    levels = as_levels(read(RETURNS), "percent", columns, levels=["paid"])
    assert levels["market"][0] == pytest.approx([1, 1.1, 0.88])
    assert levels["bills"][0] == pytest.approx([1, 1.01, 1.0302])
    assert levels["paid"].tolist() == [[0, 200, 300]]


@pytest.mark.parametrize(
    ("values", "expected"),
    [("prices", [0.5, -0.25]), ("returns", [1, 1.5, 1.125]), ("log_returns", np.exp([0, 0.5, 0.25]))],
)
def test_kinds_of_values(read, values, expected):
    assert as_levels(read("x\n0.5\n-0.25\n"), values)["x"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        (RETURNS, {"values": "returns"}, '"Mkt-RF" is -22 on date 2, a return of -100% or less.*"percent"'),
        ("x\n500\n400\n", {"values": "log_returns"}, "out of range"),
        ("x\n5%\n", {"values": "percent"}, 'values = "returns"'),
        (RETURNS, {"values": "return"}, 'did you mean "returns"'),
        (RETURNS, {"columns": {"a": "MktRF"}}, 'did you mean "Mkt-RF"'),
        (RETURNS, {"columns": {"a": []}}, "at least one column"),
        (RETURNS, {"levels": ["payments"]}, 'did you mean "Payment"'),
    ],
)
def test_refusals(read, content, arguments, message):
    with pytest.raises(InputError, match=message):
        as_levels(read(content), **arguments)
