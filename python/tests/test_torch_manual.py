"""The examples of docs/python.md run, one after the other."""

import re
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs" / "python.md"


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL):
        exec(example, names)
    error = abs(names["result"].output - names["out"]).max()
    assert error <= 1e-2 < abs(names["out"]).max() / 100
    assert names["stream"].tokens == 8 and names["table"].grad.any()
