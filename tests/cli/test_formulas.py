"""Formulas of outputs and inputs in a study file."""

import csv
import json
import shutil

import numpy as np
import pytest
from page import Page
from scipy import stats

import jaxrare
from jaxrare.cli._event_text import parse_event
from jaxrare.cli._study_file import StudyFile
from jaxrare.io._formula import Formulas

COMMAND = """command = ["awk", 'BEGIN { printf "%.17g", ARGV[1] * ARGV[2] }', "{fy}", "{area}"]"""
STUDY = f"""
[model]
{COMMAND}
[outputs.R]
[inputs]
theta = {{ distribution = "lognormal", log_mean = 0, log_sd = 0.1 }}
fy = {{ distribution = "lognormal", log_mean = 1, log_sd = 0.1 }}
Q = {{ distribution = "lognormal", log_mean = 1.7, log_sd = 0.2 }}
area = {{ distribution = "lognormal", log_mean = 1, log_sd = 0.05 }}
[goal]
event = "theta * R < Q"
[method]
name = "MonteCarlo"
samples = 40
"""
KRIGING = STUDY.partition("[method]")[0].replace("1.7", "0.8")
SD = np.linalg.norm([0.1, 0.1, 0.2, 0.05])  # of log(theta R / Q), whose mean is 2 less that of log Q

needs_awk = pytest.mark.skipif(not shutil.which("awk"), reason="the solver is awk")


@pytest.fixture
def study(tmp_path):
    (tmp_path / "tie.py").write_text("def f(x):\n    return {'R': x['fy'] * x['area']}\n")
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def runs_in(study):
    header, *lines = map(json.loads, study.with_suffix(".journal.jsonl").read_text().splitlines())
    return header["inputs"], [line for line in lines if "x" in line]


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("theta * R < Q", "theta * R - Q < 0"),
        ("a > b", "a - b > 0"),
        ("a > 2 * 3 or -pi / 2 >= b", "a > 6 or b < -1.5708"),
        (
            "(a + b) * c < d - 1 and ((a) > 1 or max(a, b) < -c)",
            "(a + b) * c - (d - 1) < 0 and ((a) > 1 or max(a, b) - (-c) < 0)",
        ),
        (
            "at_least(2, 3 < a^2, min(a, b) < 0, ABS(k[1]) > 2)",
            "at_least(2, a^2 > 3, min(a, b) < 0, k[1] > 2 or k[1] < -2)",
        ),
    ],
)
def test_each_comparison_becomes_a_limit(text, meaning):
    assert repr(parse_event(text)) == meaning


@pytest.mark.parametrize(
    "text", ["1 < 2", "a * < 1", "a b < 1", "(a < 1", "a) < 1", "open(a) < 1", "a.b() < 1", "a < 1 / 0"]
)
def test_what_is_no_comparison_of_formulas_is_refused(text):
    with pytest.raises(ValueError):
        parse_event(text)


def test_a_formula_takes_any_name_and_the_elements_of_arrays():
    formula = Formulas({None: "yield * `tip (m)` - a.b^2 + k[1] / \u00b5 + max(s) - sum(k) + s[0]"}, ["k", "\u00b5"])
    y, x = (
        {"yield": 2.0, "tip (m)": 3.0, "a.b": -4.0, "s": np.array([1.0, 7.0])},
        {"k": np.array([5.0, 6.0]), "\u00b5": 2.0},
    )
    assert formula(y, x) == 6 - 16 + 3 + 7 - 11 + 1
    for text, cause in ("s[2]", "has the shape"), ("s + 1", "gives 2 numbers"), ("yeild", "Did you mean 'yield'"):
        with pytest.raises(ValueError, match=cause):
            Formulas({None: text})(y, x)
    with pytest.raises(ValueError, match="both an input and an output"):
        formula(y | {"k": 1.0}, x)


@needs_awk
def test_every_route_to_the_solver_gives_one_answer_and_journals_only_its_inputs(study, run):
    code, out, error = run("check", study)
    assert (code, error) == (0, "") and "theta, Q: only the formula" in out
    assert f"theta * R - Q = {np.exp(2) - np.exp(1.7):.6g}" in out and "2 more runs" in out
    found = json.loads(run("run", study, "--json", "--save", study.with_name("r.npz"))[1])
    theta, fy, load, area = jaxrare.load(study.with_name("r.npz")).design.x.T
    assert 0 < found["estimate"] == pytest.approx(np.mean(theta * fy * area < load))
    assert runs_in(study)[0] == ["fy", "area"] and run("runs", study)[1].startswith("fy,area,R,")

    study.write_text(STUDY.replace("log_mean = 1.7", "log_mean = 1.9").replace("theta * R", "0.9 * theta * R"))
    heavier = json.loads(run("run", study, "--json")[1])
    assert heavier["estimate"] == pytest.approx(np.mean(0.9 * theta * fy * area < load * np.exp(0.2)))
    assert heavier["journal_runs"] == len(runs_in(study)[1]) == 40

    for name, model in ("python", 'python = "tie:f"'), ("hand", ""):
        text = STUDY.replace(COMMAND, f'{model}\nreads = ["area", "fy"]').replace("[outputs.R]", "")
        study.with_name(f"{name}.toml").write_text(text)
    assert json.loads(run("run", study.with_name("python.toml"), "--json")[1])["estimate"] == found["estimate"]
    rows = list(csv.DictReader(run("ask", study.with_name("hand.toml"))[1].splitlines()))
    assert list(rows[0]) == ["id", "fy", "area", "R"]
    told = [f"{row['id']},{float(row['fy']) * float(row['area'])}" for row in rows]
    study.with_name("told.csv").write_text("\n".join(["id,R", *told]))
    out = run("tell", study.with_name("hand.toml"), study.with_name("told.csv"), "--json")[1]
    assert json.loads(out)["estimate"] == found["estimate"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("theta * R", "thetta * R", "no output 'thetta', and no such input. Did you mean 'theta'"),
        ("theta * R", "R", "inputs.theta: nothing uses it: no placeholder names it"),
        ("theta * R", "theta * fy", "names only inputs"),
        ("[outputs.R]", "[outputs.R]\n[outputs.Q]\nfile = 'q'", "'Q' is both an input and an output"),
        ("[outputs.R]", "", "add [outputs.NAME]"),
        ("[outputs.R]", 'reads = ["fy"]\n[outputs.R]', "model.reads: a command reads the inputs that its placeholders"),
        (COMMAND, 'reads = ["fy", "aera"]', "'aera' is no input. Did you mean 'area'"),
        (COMMAND, 'reads = ["fy"]', "inputs.area: nothing uses it"),
        ("[outputs.R]", "stochastic = true\n[outputs.R]", "a formula needs a deterministic model"),
        ("< Q", "< Q[1]", "there is no Q[1]"),
    ],
)
def test_a_bad_formula_is_refused_before_any_run(study, run, old, new, cause):
    study.write_text(STUDY.replace(old, new))
    code, _, error = run("run", study)
    assert code == 2 and cause in error and not study.with_suffix(".runs").exists()


@pytest.mark.parametrize(
    ("goal", "outputs"),
    [
        ('event = "Q > 1 or y[0] < 2"', ""),
        ('event = "Q > 1"', "[outputs.Q]"),
        ('output = "Q-R"\nalpha = 0.1', "[outputs.Q-R]"),
    ],
)
def test_a_file_with_no_formula_keeps_its_meaning_though_an_output_is_named_like_an_input(study, goal, outputs):
    text = STUDY.replace(COMMAND, 'python = "tie:f"').replace("[outputs.R]", outputs)
    study.write_text(text.replace('event = "theta * R < Q"', goal))
    file = StudyFile(study, None, None)
    assert not file.formulas and file.columns == ("theta", "fy", "Q", "area") and file.problem(print).model is print


@needs_awk
def test_a_constraint_may_name_design_variables_which_the_solver_is_not_given(study, run):
    design = '[design]\nsize = { low = 0, high = 2 }\nrelief = { low = 0, high = 1 }\n[goal]\ncost = "size + relief"\n'
    constraint = '[[constraints]]\nevent = "theta * R * size < Q - relief"\nprobability = 1e-6'
    text = KRIGING.partition("[goal]")[0].replace("1, log_sd = 0.05", '"size", log_sd = 0.05')
    study.write_text(text + design + constraint)
    code, out, error = run("check", study)
    assert (code, error) == (0, "") and "theta, Q, size, relief: only the formula" in out
    assert f"(Q - relief) = {np.exp(2) - np.exp(0.8) + 0.5:.6g}" in out


@needs_awk
@pytest.mark.slow
def test_new_loads_and_questions_use_the_same_runs_and_the_report_shows_the_formula(study, run):
    study.write_text(KRIGING)
    saved = study.with_name("r.npz")
    code, out, _ = run("run", study, "--json", "--save", saved)
    found = json.loads(out)
    assert code == 0 and found["estimate"] == pytest.approx(stats.norm.cdf(-1.2 / SD), rel=0.04) and found["calls"] < 20
    assert found["sensitivities"]["Q"]["importance"] == pytest.approx((0.2 / SD) ** 2, abs=0.02)
    assert run("report", saved)[0] == 0
    page = saved.with_suffix(".html").read_text()
    assert "theta * R - Q falls below 0" in page and "Not available" not in page
    assert Page(saved.with_suffix(".html")).row("question", "the model reads") == ["fy, area"]

    study.write_text(KRIGING.replace("0.8", "0.9"))
    heavier = json.loads(run("run", study, "--json")[1])
    assert heavier["estimate"] == pytest.approx(stats.norm.cdf(-1.1 / SD), rel=0.04)
    assert heavier["journal_runs"] >= found["calls"] > heavier["calls"] - 5
