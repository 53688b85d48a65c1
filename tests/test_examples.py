import json
import shutil
from pathlib import Path

import pytest

from experiments import heated_plate
from experiments.circuit import check
from jaxrare.cli import main


def test_the_finite_element_plate_agrees_with_quadrature():
    found = heated_plate.by_jaxrare()
    assert found.converged  # so within the method's tolerance of 4%, and a little sampling error
    assert found.estimate == pytest.approx(heated_plate.by_quadrature(), rel=0.05)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_circuit_agrees_with_shockleys_equation(tmp_path, capfd):
    for name in ("study.toml", "bias.cir"):
        shutil.copy(Path(check.__file__).with_name(name), tmp_path)
    assert main(["run", str(tmp_path / "study.toml"), "--json"]) == 0
    report = json.loads(capfd.readouterr().out)
    assert report["estimate"] == pytest.approx(check.probability(), abs=report["interval"][1] - report["interval"][0])
