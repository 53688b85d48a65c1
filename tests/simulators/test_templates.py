"""What reaches a solver through its templates, and what `check` makes of it."""

import json
import os
import re
import shutil
import sys

import numpyro.distributions as dist
import pytest
from common import KEY, TESTS
from test_examples import EXAMPLES, needs

import jaxrare
from jaxrare import BlackBox, Command
from jaxrare.simulators._command_line import program

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")
LOAD = {"load": 1500.0}
NORMAL = '{distribution = "normal", mean = 0, sd = 1}'


def write(folder, **texts):
    for name, text in texts.items():
        (path := folder / name.replace("__", "/").replace("_", ".")).parent.mkdir(exist_ok=True)
        path.write_text(text)


@pytest.mark.parametrize(
    "line", ["echo ${load}", "load=${load}; echo $load", 'echo "${load:.1f}"', "f -load=1 ${load}"]
)
def test_a_dollar_before_a_placeholder_is_refused(line, tmp_path):
    write(tmp_path, run_sh=line)
    for command in Command(["sh", "run.sh"], template="run.sh", folder=tmp_path), Command(["sh", "-c", line]):
        with pytest.raises(ValueError, match="or a shell's variable"):
            command(LOAD)


def test_a_scripts_own_variables_are_left_to_it(tmp_path):
    write(tmp_path, run_sh="load={load}\n  export load=${load}e1; input=$load\necho ${input}")
    assert Command(["sh", "run.sh"], template="run.sh", folder=tmp_path)(LOAD) == 15000
    assert Command(["sh", "-c", "echo ${1}", "sh", "{0}"], folder=tmp_path)([25.0, 7.0]) == 25


@pytest.mark.parametrize(
    "line",
    [
        *("./case/run.sh", "{study}/case/run.sh", "sh case/run.sh", "sh {study}/case/run.sh", "sh run.sh"),
        *("sh -c ./run.sh", "sh -c 'cd case; ./run.sh'", "sh -c 'sh ${1#*=}' sh --deck=case/run.sh"),
    ],
)
def test_whatever_names_a_template_gets_its_filled_copy(line, tmp_path):
    write(tmp_path, case__run_sh="#!/bin/sh\necho 7 {load} | cut -d ' ' -f 2")
    (tmp_path / "case/run.sh").chmod(0o555)
    assert Command(line, template="case/run.sh", files=["case"], folder=tmp_path)(LOAD) == 1500


@needs("ccx")
@pytest.mark.parametrize("form", ["{P:.15e}", "{P:30.15E}", "-{P:.14e}", "{P:.18f}e0"])
def test_a_format_that_calculix_would_cut_is_refused(form, tmp_path):
    rod, x = (EXAMPLES / "rod/truss.inp").read_text(), {"P": 5000.0, "E": 2.1e11, "A": 5e-5}
    options = {"template": "truss.inp", "output": "truss.dat", "pattern": r"^\s+2\s+(\S+)", "folder": tmp_path}
    write(tmp_path, truss_inp=rod.replace("{P}", form))
    with pytest.raises(ValueError, match="only 20 characters"):
        Command("ccx -i truss", **options)(x)
    write(tmp_path, truss_inp=rod.replace("{P}", "{P:30.14e}").replace("{E}", "{E:.12f}").replace("{A}", "{A}e-1"))
    found = Command("ccx -i truss", **options)(x | {"A": 0.0005000000000000001})
    assert found == pytest.approx(5000 / 2.1e11 / 5e-5, rel=1e-6)


def test_another_solver_gets_a_long_format_whole(tmp_path):
    write(tmp_path, deck_inp="{load:.15e}")
    assert Command("cat deck.inp", template="deck.inp", folder=tmp_path)(LOAD) == 1500


def check(run, folder, model, **inputs):
    table = "\n".join(f"{name} = {law}" for name, law in inputs.items())
    write(folder, study_toml=f"[model]\n{model}\n[inputs]\n{table}\n[goal]\nthreshold = -50")
    return run("check", folder)


@needs("ngspice")
@pytest.mark.parametrize("use", ["{VDD}", "{vdd/2}", "'2*vdd'", "{half}\n.param half=vdd/2", "{vdd*{vdd}}"])
def test_a_spice_parameter_that_stays_nominal_is_named(use, tmp_path, run):
    deck = f"t\n.param r=1k\n+ VDD=1.0\nV1 vdd 0 {{vdd}}\nV2 b vdd {use}\nR1 b 0 {{r}}\n"
    deck += ".control\nop\nprint v(b)\nquit\n.endc"
    model = """command = "ngspice -b a.cir"\ntemplate = "a.cir"\npattern = 'v\\(b\\) = (\\S+)'"""
    write(tmp_path, a_cir=deck)
    code, _, error = check(run, tmp_path, model, vdd=NORMAL)
    assert code == 2 and "stays at 1.0. Write .param vdd={vdd}" in error
    for right in deck.replace("VDD=1.0", "VDD={vdd}"), deck.replace(use, "1"):
        write(tmp_path, a_cir=right)
        assert check(run, tmp_path, model, vdd=NORMAL)[::2] == (0, "")


def test_check_names_only_the_inputs_that_never_move_the_output(tmp_path, run):
    write(
        tmp_path, m_py="def f(x):\n return x['a'] * x['b'] + min(x['c'], -4) + x['k'][0] - x['k'][1] + max(x['e'], 9)"
    )
    inputs = dict.fromkeys(["a", "b", "c", "dead", "e"], NORMAL) | {"k": NORMAL.replace("}", ", size = 2}"), "g": 9.81}
    code, out, error = check(run, tmp_path, 'python = "m:f"', **inputs)
    assert re.findall(r"no effect +(\w+)", out) == ["e"]
    assert code == 2 and "never moved with ['dead']" in error
    write(tmp_path, run_sh="# {b}\necho {a}")
    code, _, error = check(run, tmp_path, 'command = "sh run.sh"\ntemplate = "run.sh"', a=NORMAL, b=NORMAL)
    assert code == 2 and "never moved with ['b']" in error and not list(tmp_path.glob("*.jsonl"))


def test_counts_and_whole_constants_have_no_decimal_point(tmp_path, run):
    write(tmp_path, deck="{n} {m} {a} 1/{m} {m:.1f} {big} &in m={m} /")
    model = """command = ["sh", "-c", "echo $(({n} + {m}))"]\ntemplate = "deck\""""
    _, out, _ = check(run, tmp_path, model, n='{distribution = "poisson", mean = 3}', m=4, a=NORMAL, big=2.1e11)
    assert "line 1: 3 4 0.0 1/4.0 4.0 210000000000.0 &in m=4 /" in out and re.search(r"output +7.0", out)
    command = Command(["sh", "-c", "echo $(({n} + {m}))"], folder=tmp_path)
    problem = jaxrare.Problem(BlackBox(command), {"n": dist.Poisson(3.0), "m": 4})
    design = jaxrare.probability(KEY, problem, 6.5, method=jaxrare.MonteCarlo(samples=30)).design
    assert (design.y == design.x.sum(axis=1)).all() and command({"n": 1, "m": 2}) == 3


@pytest.mark.parametrize(("name", "is_right"), [("right", True), ("unfilled", False), ("stale", False)])
def test_a_released_journal_is_taken_whole_unless_its_runs_were_wrong(name, is_right, tmp_path, run):
    shutil.copytree(TESTS / "stored" / "templates", tmp_path, dirs_exist_ok=True)
    out, error = run("run", tmp_path / f"{name}.toml", "--json")[1:]
    if is_right:
        assert json.loads(out)["journal_runs"] == 30 and not (tmp_path / "right.runs").exists()
    else:
        assert not out and "has changed" in error


def test_windows_endings_are_tried_on_a_path(tmp_path, monkeypatch):
    for name in "solver", "solver.BAT":
        (tmp_path / name).touch(0o755)
    monkeypatch.setattr("jaxrare.simulators._command_line.sys", type(sys)("sys"))
    monkeypatch.setattr("jaxrare.simulators._command_line.sys.platform", "win32", raising=False)
    monkeypatch.setenv("PATHEXT", ".EXE;.BAT")
    for name in "./solver", "solver", "solver.BAT":
        assert os.path.samefile(program(name, tmp_path), tmp_path / "solver.BAT")
