import re
import runpy

from conftest import ROOT

import jhomog

PROGRAM = ROOT / "tests" / "fixtures" / "program_294fec7.py"
RELEASED = {
    "jhomog": "ConvergenceError Experiment Fit InputError JhomogWarning Network Problem Solution __version__ "
    "cell_tensor ergodic_limit fit fit_many hard_constraint homogenize load loss ntk_weights read_problem residual "
    "solve synthesize",
    "recipes": "Recipe adam choose_prior fast gauss_newton lbfgs paper repeat settle",
}


def test_a_program_for_the_first_release_still_runs(tmp_path, monkeypatch, capsys):
    for module, exported in (("jhomog", jhomog.__all__), ("recipes", jhomog.recipes.__all__)):
        used = re.findall(rf"\b{module}\.(\w+)", PROGRAM.read_text())
        assert set(RELEASED[module].split()) <= set(used) & set(exported)
    monkeypatch.setattr("sys.argv", [str(PROGRAM), str(tmp_path)])
    runpy.run_path(str(PROGRAM))
    assert capsys.readouterr().out == "done\n"
