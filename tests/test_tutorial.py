"""The tutorial's code and commands, as written but for fewer steps and slots."""

import re
import shlex

from support import ROOT, call, read_csv

from stenv.agents.cli import evaluate, train

COMMANDS = {"train.py": train.main, "evaluate.py": evaluate.main}


def test_the_tutorial_gives_its_table_and_figures(tmp_path, monkeypatch, capsys):
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(re.search(r"```python\n(.*?)```", text, re.S)[1])
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).replace("\\\n", "")
    script = re.sub(r"--steps \d+", "--steps 400 --validation-slots 4 --workers 1", script)
    script = re.sub(r"--slots \d+", "--slots 4 --workers 1", script)
    for line in script.splitlines():
        _, program, *words = shlex.split(line)
        status, _, errors = call(COMMANDS[program], capsys, *words)
        assert status == 0, errors
    promised = set(re.findall(r"`(results/\S+\.\w+)`", text))
    assert len(promised) == 4
    assert all((tmp_path / name).stat().st_size for name in promised)
    mine = read_csv(tmp_path / "results" / "table" / "summary.csv")[0]
    assert (mine["method"], mine["training_seeds"]) == ("Mine", "2")
