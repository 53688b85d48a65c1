import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from common import TESTS
from scipy import stats

from experiments import heated_plate
from experiments.circuit import check
from jaxrare.cli import main

EXAMPLES = TESTS.parent / "examples"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs the solver {program}, which .ci/run installs")


def log_moments(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return np.array([np.log(mean) - variance / 2, variance])


def product_exceeds(limit, *factors):
    """For a product of powers of lognormals, each given as (mean, sd, power)."""
    mean, variance = sum(log_moments(mean, sd) * [power, power**2] for mean, sd, power in factors)
    return stats.norm.sf(np.log(limit), mean, np.sqrt(variance))


ROD = product_exceeds(1.2e-3, (5000, 1000, 1), (2.1e11, 1.05e10, -1), (5e-5, 2.5e-6, -1))


@pytest.mark.slow
def test_the_finite_element_plate_agrees_with_quadrature():
    found = heated_plate.by_jaxrare()
    assert found.converged  # so within the method's tolerance of 4%, and a little sampling error
    assert found.estimate == pytest.approx(heated_plate.by_quadrature(), rel=0.05)


@needs("ngspice")
@pytest.mark.slow
def test_the_circuit_agrees_with_shockleys_equation(tmp_path, capfd):
    for name in ("study.toml", "bias.cir"):
        shutil.copy(Path(check.__file__).with_name(name), tmp_path)
    assert main(["run", str(tmp_path / "study.toml"), "--json"]) == 0
    report = json.loads(capfd.readouterr().out)
    assert report["estimate"] == pytest.approx(check.probability(), abs=report["interval"][1] - report["interval"][0])


@pytest.mark.parametrize(
    ("name", "reference", "doubt"),
    [
        pytest.param("rod", ROD, 0, marks=needs("ccx")),
        pytest.param("beam", 2.053e-6, 0, marks=[needs("ccx"), pytest.mark.slow]),
        pytest.param("sram", 1.02e-4, 0.045, marks=[needs("ngspice"), pytest.mark.slow]),
    ],
)
def test_a_deck_runs_to_its_reference(name, reference, doubt, tmp_path, run):
    """examples/README.md says where the references come from."""
    shutil.copytree(EXAMPLES / name, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("study.[jr]*"))
    assert run("check", tmp_path)[::2] == (0, "")
    code, out, error = run("run", tmp_path, "--json")
    assert code == 0 and "warning" not in error
    assert json.loads(out)["estimate"] == pytest.approx(reference, rel=0.04 + doubt)


@needs("ccx")
@pytest.mark.slow
def test_the_beam_fails_by_its_stress_or_its_deflection(tmp_path, run):
    shutil.copytree(EXAMPLES / "beam", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("s*.[jr]*"))
    code, out, _ = run("run", tmp_path / "system.toml", "--json")
    found = json.loads(out)
    assert code == 0 and found["estimate"] == pytest.approx(2.349e-6, rel=0.04)
    assert found["modes"]["tip"]["probability"] == pytest.approx(2.053e-6, rel=0.04)


def by_monte_carlo(name, folder):
    shutil.copytree(EXAMPLES / name, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("study.[jr]*"))
    text = (folder / "study.toml").read_text().partition("[method]")[0]
    (folder / "study.toml").write_text(text + '\n[method]\nname = "MonteCarlo"\nsamples = 30\n')


@needs("ccx")
def test_calculix_reads_every_number_whole_and_its_errors_are_shown(tmp_path, run):
    by_monte_carlo("rod", tmp_path)
    run("run", tmp_path)
    load, modulus, area, y = np.loadtxt(run("runs", tmp_path)[1].splitlines()[1:], delimiter=",", usecols=range(4)).T
    np.testing.assert_allclose(y, load / (modulus * area), rtol=2e-6)
    (tmp_path / "truss.inp").write_text((tmp_path / "truss.inp").read_text().replace("=STEEL\n{A}", "=WOOD\n{A}"))
    code, _, error = run("check", tmp_path)
    assert code == 4 and "nonexistent material" in error


@needs("ccx")
def test_a_journal_of_version_1_whose_numbers_were_cut_short_is_not_believed(tmp_path, run):
    by_monte_carlo("rod", tmp_path)
    shutil.copy(TESTS / "stored/version-1/rod/study.journal.jsonl", tmp_path)
    code, _, error = run("run", tmp_path)
    assert code == 2 and "another model" in error


@needs("ngspice")
@pytest.mark.slow
def test_an_edit_to_an_included_library_is_noticed(tmp_path, run):
    by_monte_carlo("sram", tmp_path)
    run("run", tmp_path)
    assert "30 from the journal" in run("run", tmp_path)[1]
    (tmp_path / "models.lib").write_text((tmp_path / "models.lib").read_text().replace("vth0=0.42", "vth0=0.45"))
    code, out, error = run("run", tmp_path)
    assert code == 2 and not out and "has changed" in error and "in models.lib" in error


@pytest.mark.parametrize(
    ("solver", "exact"),
    [
        pytest.param("calculix", lambda x: x["load"] / (x["modulus"] * x["area"]), marks=needs("ccx")),
        pytest.param(
            "ngspice", lambda x: 1 / (2 * np.pi * x["resistance"] * (x["capacitance"] + 1e-10)), marks=needs("ngspice")
        ),
    ],
)
def test_init_writes_a_study_for_a_real_solver(solver, exact, tmp_path, run):
    assert run("init", "--solver", solver, tmp_path)[0] == 0
    code, out, error = run("check", tmp_path)
    x = {name: float(value) for name, value in re.findall(r"(\w+) = ([^,\s]+)", re.search("  inputs .*", out)[0])}
    assert (code, error) == (0, "") and float(re.search(r"\n  output +(\S+)", out)[1]) == pytest.approx(exact(x), 1e-4)


@pytest.mark.slow
def test_a_duffing_oscillator_of_200_inputs_on_diffrax():
    pytest.importorskip("diffrax")
    from examples import duffing

    found, (truth, error) = duffing.study(jax.random.key(0)), duffing.reference(rounds=10)
    assert found.converged and abs(found.estimate - truth) < 3 * np.hypot(error, np.ptp(found.interval) / 4)
