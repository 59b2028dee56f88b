"""The record of tuned numbers, and a model's measured cost."""

import re
from dataclasses import fields

import pytest

from tests.helpers import ROOT
from torchsmc._core import cost, tuning
from torchsmc._core.cost import Cost


def test_there_are_at_most_120_tuned_numbers_each_used_and_with_a_reason():
    names = [each.name for each in fields(tuning.Tuning)]
    source = "".join(path.read_text("utf-8") for path in (ROOT / "torchsmc").rglob("*.py"))
    assert len(names) <= 120 and set(names) == set(re.findall(r"TUNING\.(\w+)", source))
    record = (ROOT / "torchsmc/_core/tuning.py").read_text("utf-8")
    assert re.findall(r"#: .*\.\n    (\w+): ", record) == names


@pytest.mark.parametrize(("call", "each"), [(0.0, 1e-3), (0.05, 1e-5), (3.0, 0.0)])
def test_a_cost_is_measured_within_its_time(call, each, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(cost, "time", type("Clock", (), {"perf_counter": lambda: now[0]}))
    found = Cost.measured(lambda count: now.append(now.pop() + call + each * count), 1000, 2.0)
    assert now[0] <= max(2.0, call) and found.seconds(1) == pytest.approx(call + each, rel=0.01)
    assert found.seconds(1000) >= 0.99 * (call + 1000 * each)
    assert found.samples_within(found.seconds(5000)) in (4999, 5000)
