import re
import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def output_of(name, capsys):
    runpy.run_path(EXAMPLES / name, run_name="__main__")
    return capsys.readouterr().out


def test_learnt_graphs_tell_the_classes_apart(capsys):
    learnt, fixed = map(float, re.findall(r"([\d.]+)%", output_of("graph_classifier.py", capsys)))
    assert learnt >= 90
    assert learnt > fixed


def test_a_geometric_convolution_equals_the_dense_product(capsys):
    difference, gradient = map(float, re.findall(r": (\S+)", output_of("geometric.py", capsys)))
    assert difference < 1e-5
    assert gradient != 0
