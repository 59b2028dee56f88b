"""The checksum that stored runs rely on, and the words for what changed."""

import math

import numpy as np
import pytest

from torchsmc._core.identity import Near, changes, checksum, mark


def test_the_checksum_is_crc_32_of_the_parts_in_a_row():
    digits = np.frombuffer(b"5_6_7_", np.uint8)[::2]
    assert checksum("12", b"34", digits, "89", np.zeros((0, 2))) == 0xCBF43926
    assert checksum("6789", start=checksum("12345")) == 0xCBF43926


@pytest.mark.parametrize(
    ("saved", "given", "said"),
    [
        ({"b": 1}, {"b": 2}, "a.b was 1 and is now 2"),
        (None, "x", "a was not given and is now 'x'"),
        ([{"b": 1}], [{"b": 1}, {}], "there were 1 a and are now 2"),
        ([{"b": mark(1)}], [{"b": mark(2)}], "the a.1.b changed"),
        (mark(1, "old.csv"), mark(2, "new.csv"), "new.csv changed"),
        (mark(1, "old.csv"), mark(1, "new.csv"), None),
        ([100.0, math.nan, -math.inf], Near([100.5, math.nan, -math.inf], 0.01, 0), None),
        ([100.0], Near([102.0], 0.01, 0.5), "the a changed"),
        ([1.0], Near([-math.inf], 0.01, 0), "the a changed"),
        ([1.0], Near([1.0, 1.0], 0.01, 0), "the a changed"),
    ],
)
def test_a_change_is_worded(saved, given, said):
    assert changes({"a": saved}, {"a": given}) == [said] * bool(said)
