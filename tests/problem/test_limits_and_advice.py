"""Inputs past a limit, the advice in messages, and the libraries' changing ways."""

import operator
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import threadpoolctl
from common import DEFAULT, KEY, normals, plane, standard
from scipy.special import ndtr

import jaxrare
from jaxrare import above, below
from jaxrare._core import compilation
from jaxrare._core.threads import on_one_blas_thread
from jaxrare.cli import _compile_cache
from jaxrare.surrogate._resolution import Resolution

pytestmark = pytest.mark.filterwarnings("ignore::jaxrare.ConvergenceWarning")

NORMAL = '[inputs.x{}]\ndistribution = "normal"\nmean = 0\nsd = 1\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = " + "[" * 600 + "]" * 600, "nested more than"),
        ("x = " + "{a = " * 600 + "1" + "}" * 600, "nested more than"),
        ("[goal]\nthreshold" + ".a" * 1500 + " = 1", "nested more than"),
        ('[goal]\nevent = "' + " or ".join(f"y{i} > 1" for i in range(101)) + '"', "100 outputs"),
        ('[goal]\nevent = "y[100] > 1"', "100 outputs"),
        ('[goal]\nevent = "y0 > 1"\n' + "".join(f"[outputs.y{i}]\n" for i in range(101)), "100 outputs"),
        ("[goal]\nthreshold = 0\n[inputs.bad]\n" + "".join(map(NORMAL.format, range(1, 2999))), "300 inputs, not 3000"),
    ],
    ids=range(7),
)
def test_a_study_file_past_a_limit_is_refused_by_name(tmp_path, run, text, words):
    (tmp_path / "study.toml").write_text(f"{text}\n{NORMAL.format(0)}")
    code, _, error = run("ask", tmp_path)
    assert code == 2 and words in error


def test_too_many_inputs_are_refused_before_their_laws_are_built():
    with pytest.raises(ValueError, match="300 inputs, not 3000"):
        jaxrare.probability(KEY, jaxrare.Problem(sum, [dist.Normal(0.0, -1.0, validate_args=False)] * 3000), 0.0)


def test_a_long_chain_of_limits_is_one_list_and_depth_has_a_limit(tmp_path):
    problem, method = standard(lambda x: x), jaxrare.MonteCarlo(samples=4000)
    with pytest.raises(ValueError, match="at most 200 limits, not 1200"):
        jaxrare.probability(KEY, problem, reduce(operator.and_, (above(0, i) for i in range(1200))), method=method)
    chain = reduce(operator.or_, (above(0, 1 + i % 3) for i in range(1200)))
    assert jaxrare.probability(KEY, problem, chain, method=method).estimate == pytest.approx(ndtr(-1), abs=0.02)
    assert (
        repr((above(0, 1) | above(1, 1)) & below(0, 2) & below(1, 2))
        == "(y[0] > 1 or y[1] > 1) and y[0] < 2 and y[1] < 2"
    )
    with pytest.raises(ValueError, match="at most 100 deep"):
        reduce(lambda event, i: (event | above(0, i)) & below(1, i), range(600), above(0, 0))


@pytest.mark.parametrize(
    ("problem", "advised"),
    [
        (standard(plane), "ActiveKriging or SubsetSimulation."),
        (jaxrare.Problem(plane, dist.Normal().expand([301])), "SubsetSimulation."),
        (jaxrare.StochasticProblem(lambda _, x: plane(x), normals()), "StochasticIS."),
    ],
)
def test_only_a_method_that_takes_the_problem_is_advised(problem, advised):
    with pytest.warns(jaxrare.ConvergenceWarning, match=f"TOO_FEW_SAMPLES.*try {advised}"):
        found = jaxrare.quantile(KEY, problem, 1e-6, method=jaxrare.MonteCarlo(samples=12))
    assert found.message.endswith(f"try {advised}")


@pytest.mark.slow
def test_the_method_in_use_is_not_advised():
    found = jaxrare.probability(KEY, standard(lambda x: 1 + 0 * x[0]), 0.0, method=DEFAULT)
    assert not found.converged and "ActiveKriging" not in found.message


@pytest.mark.parametrize(("form", "step"), [(".8g", 0), (".5g", 0), (".2f", 0.01)])
@pytest.mark.parametrize("zero", [0, 1e-13])
def test_significant_digits_have_no_step_at_zero(form, step, zero):
    y = np.array([float(format(value, form)) for value in np.geomspace(0.0123456789, 345.6789123, 20) * np.pi])
    assert Resolution.of(y, np.ones(20, bool)).near(zero, np.ptp(y)) == pytest.approx(step, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e3])
def test_an_output_of_eight_digits_gets_no_remark(scale):
    box = jaxrare.BlackBox(lambda x: float(f"{scale * (4 - x[0] + 0.1 * x[1] ** 2):.8g}"))
    assert jaxrare.probability(KEY, standard(box), 0.0, method=DEFAULT).remarks == []


def test_blas_gets_its_threads_back_whichever_thread_leaves_last():
    def threads():
        return {info["num_threads"] for info in threadpoolctl.threadpool_info() if info["user_api"] == "blas"}

    def wait():
        entered.set()
        assert left.wait(10)
        return threads()

    def overlap():
        later.append(pool.submit(on_one_blas_thread, wait))
        assert entered.wait(10)

    before, entered, left, later = threads(), threading.Event(), threading.Event(), []
    with ThreadPoolExecutor(1) as pool:
        on_one_blas_thread(overlap)
        left.set()
        assert later[0].result() == {1} and threads() == before
        assert pool.submit(on_one_blas_thread, threads).result() == {1} and threads() == before


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    def jit(fn, compiler_options=None, **options):
        renamed = {name.replace("split_count", "no_more"): value for name, value in (compiler_options or {}).items()}
        return real(fn, compiler_options=renamed or None, **options)

    real = jax.jit
    monkeypatch.setattr(jax, "jit", jit)
    monkeypatch.setattr(compilation, "_is_known", compilation._is_known.__wrapped__)
    assert compilation.compiled(lambda x: x + 1)(1.0) == 2
    assert "xla_cpu_multi_thread_eigen" in compilation._compiler_options(False)


def test_the_cache_is_trimmed_once_a_day_from_its_oldest_end(tmp_path, monkeypatch):
    def fill():
        for age in range(4):
            (entry := tmp_path / f"{age}-cache").write_bytes(bytes(10))
            os.utime(entry, (1000 - age, 0))
        _compile_cache._trim(tmp_path)
        return sorted(entry.name for entry in tmp_path.glob("*-cache"))

    monkeypatch.setattr(_compile_cache, "_LARGEST", 25)
    assert fill() == ["0-cache", "1-cache"] and len(fill()) == 4
