"""The inputs of a study file, its lists of levels, and the table that ``check`` prints."""

import json
import re

import jax
import numpy as np
import pytest
from common import DEFAULT, KEY, holds, normals, plane, standard
from scipy import stats

import jaxrare
from jaxrare.cli._study_file import StudyFile
from jaxrare.inputs._build import map_of

NORMALS = "".join(f'{name} = {{distribution = "normal", mean = 0, sd = 1}}\n' for name in "ab")


@pytest.fixture
def write(tmp_path):
    def write(inputs, rest="", goal="alpha = 1e-6"):
        (tmp_path / "study.toml").write_text(f"[inputs]\n{inputs}\n[goal]\n{goal}\n{rest}\n")
        return tmp_path / "study.toml"

    return write


def transform(path):
    return map_of(StudyFile(path, None, None).problem(print))


@pytest.mark.slow
def test_check_lists_each_inputs_moments_and_rare_values(write, run):
    laws = {
        '"gumbel-min", loc = 300, scale = 20': stats.gumbel_l(300, 20),
        '"frechet", scale = 3, shape = 6': stats.invweibull(6, scale=3),
        '"beta", mean = 26, sd = 2, low = 20, high = 35': stats.beta(5, 7.5, 20, 15),
        '"weibull", scale = 50, shape = 2.2, loc = 200': stats.weibull_min(2.2, 200, 50),
        '"normal", mean = -200, cov = 0.1': stats.norm(-200, 20),
        '"normal", mean = 60, sd = 1, low = 2, high = 5': stats.truncnorm(-58, -55, 60, 1),
        '"exponential", mean = 2, low = 1, high = 9': stats.truncexpon(4, 1, 2),
        '"scipy.stats.johnsonsu", a = 0.5, b = 1.3': stats.johnsonsu(0.5, 1.3),
        '"poisson", mean = 3': stats.poisson(3),
        '"bernoulli", p = 0.1': stats.bernoulli(0.1),
        '"categorical", values = [2, 7], probabilities = [0.4, 0.6]': stats.rv_discrete(values=([2, 7], [0.4, 0.6])),
    }
    text = "".join(f"x{i} = {{distribution = {law}}}\n" for i, law in enumerate(laws))
    code, out, _ = run("check", write(text + 'g = 9.81\nh = {distribution = "lognormal", mean = 2, sd = 0}'))
    found = np.array([line.split()[-4:] for line in out.splitlines()[2:-1]], float)
    expected = [[law.mean(), law.std(), law.ppf(1e-6), law.isf(1e-6)] for law in laws.values()]
    np.testing.assert_allclose(found, [*expected, [9.81, 0, 9.81, 9.81], [2, 0, 2, 2]], rtol=2e-4)
    assert code == 0


def test_arrays_fields_and_copulas_are_those_of_python(write, tmp_path):
    (tmp_path / "nodes.csv").write_text("node;x (m)\n1;0\n2;0,5\n3;1,5\n")
    arrays = (
        'v = {distribution = "normal", mean = 1, sd = 2, size = 2}\n'
        'k = {distribution = "normal", mean = 0, sd = 1, points = "nodes.csv", kernel = "exponential", length = 2}'
    )
    rest = '[correlation]\nkind = "spearman"\npairs = [["a", "b", 0.6]]\n[copula]\nkind = "gaussian"\namong = ["v"]\n'
    built = transform(write(NORMALS + arrays, rest + "tau = 0.5"))
    columns = np.asarray(built.to_physical(np.eye(7)) - built.to_physical(np.zeros((7, 7))))
    covariance, nodes = columns.T @ columns, np.array([0, 0.5, 1.5])
    assert [covariance[0, 1], covariance[2, 3]] == pytest.approx([2 * np.sin(0.1 * np.pi), 4 * 0.5**0.5])
    np.testing.assert_allclose(covariance[4:, 4:], np.exp(-np.abs(nodes - nodes[:, None]) / 2))


@pytest.mark.parametrize(
    ("inputs", "rest", "cause"),
    [
        ('c = {distribution = "gumbel_minimum", mean = 1, sd = 1}', "", "Did you mean 'gumbel-min'"),
        ('c = {distribution = "normal", mean = 1, sd = 1, cov = 1}', "", "inputs.c: give one of sd and cov"),
        ('c = {distribution = "normal", mean = 1, sd = 1, low = 3, high = 2}', "", "low must be below high"),
        ('c = {distribution = "scipy.stats.rice"}', "", "inputs.c.b: is missing"),
        ("c =\N{NO-BREAK SPACE}1", "", "line 4.*non-breaking space"),
        ("", '[correlation]\nkind = "clayton"', r"Call this table \[copula\]"),
        ("", '[copula]\nkind = "clayton"\ntau = 1.5', "copula: tau must be"),
        ("", '[model]\ncommand = "solver {a} {b} > out.txt"', "'>', which needs a shell"),
    ],
)
def test_faults_are_named(write, run, inputs, rest, cause):
    code, _, error = run("check", write(NORMALS + inputs, rest))
    assert code == 2 and re.search(cause, error)


def test_a_table_with_only_a_header_is_named(tmp_path, run):
    (tmp_path / "y.csv").write_text("y,weight\n")
    assert "a header and no rows" in run("interval", tmp_path / "y.csv", "--alpha", 0.1)[2]


def test_one_line_as_the_command_and_a_list_of_thresholds(write, run, tmp_path):
    rest = """[model]\ncommand = 'python -Sc "print({a} + {b} * {n})"'\n[method]\nname = "MonteCarlo"\nsamples = 30"""
    study = write(NORMALS + "n = 2", rest, "threshold = [0, -1]")
    found = json.loads(run("run", study, "--json", "--save", tmp_path / "r.npz")[1])
    a, b, _, y = np.loadtxt(run("runs", study)[1].splitlines(), delimiter=",", skiprows=1, usecols=range(4)).T
    assert len(y) == 30 and y == pytest.approx(a + 2 * b)
    assert found["estimate"] == pytest.approx([np.mean(y < 0), np.mean(y < -1)])
    assert "Choose one with --level" in run("plot", tmp_path / "r.npz")[2]


@pytest.mark.slow
def test_a_list_of_levels_shares_its_runs_and_resumes(tmp_path):
    levels, made = [1e-3, 1e-6], []
    problem = standard(jaxrare.BlackBox(lambda x: made.append(x) or plane(x), journal=tmp_path / "j"))
    first, again = (jaxrare.quantile(KEY, problem, levels, method=DEFAULT) for _ in range(2))
    assert first.converged.all() and len(made) == first.calls[-1] < 2 * first.calls[0]
    assert all(holds(jax.tree.map(lambda x, i=i: x[i], first), stats.norm.ppf(levels[i])) for i in range(2))
    study = jaxrare.Study(KEY, normals(), alpha=levels, method=DEFAULT)
    while (x := study.ask()) is not None:
        study.tell(x, plane(x.T))
    for other in again, study.result():
        np.testing.assert_allclose(other.estimate, first.estimate)
