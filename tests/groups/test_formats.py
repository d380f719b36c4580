"""Files that version 1 wrote open whole. They are never written again."""

import json
from pathlib import Path

import pytest

from torchmgm import Difference, GroupResult

FILES = Path(__file__).parent / "formats"
ANSWERS = json.loads((FILES / "answers_v1.json").read_text())


def check(outcome, answers):
    found = {f"{a} {b}": values for a, b, values in outcome.graph().edges(data=True)}
    assert found.keys() == answers.keys() != set()
    for edge, values in answers.items():
        assert {name: found[edge][name] for name in values} == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize("name", ["group_v1", "group_band_v1"])
def test_a_group_and_its_subjects(name):
    group = GroupResult.load(FILES / f"{name}.npz")
    check(group, ANSWERS[name])
    check(group["b"], ANSWERS[f"{name} b"])
    assert list(group.subjects) == ["a", "b", "c"]
    assert group.graph().nodes["Fz"] == {"x": 0, "y": 0.5, "z": 1}


def test_a_difference():
    difference = Difference.load(FILES / "difference_v1.npz")
    check(difference, ANSWERS["difference_v1"])
    assert (difference.unit, difference.counts, difference.settings["correction"]) == ("subject", (8, 7), "max")
    assert difference.overall_pvalue() == ANSWERS["overall"]
