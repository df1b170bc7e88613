"""The examples of docs/python.md run, one after the other, and so does the README's."""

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


def test_the_readme_example_takes_an_expansion(capsys):
    readme = (MANUAL.parents[1] / "README.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
    assert "(1, 4, 50000, 8) low_rank 0.000" in capsys.readouterr().out
