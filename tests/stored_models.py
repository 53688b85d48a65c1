"""The models of the journals in stored/version-2. A change to their code would change their fingerprints."""

import numpyro.distributions as dist

import jaxrare

NORMALS = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}
BOUNDS = {"width": (1.0, 4.0), "depth": (1.0, 5.0)}
LOADS = [1.0, 2.0, 3.0]


def curved(x):
    return 4 - x["a"] + 0.1 * x["b"] ** 2


def margin(x, p):
    return {"margin": p["width"] + 2 * p["depth"] - p["load"] + x["a"] + x["b"]}


def plain(journal, model=curved):
    return jaxrare.Problem(jaxrare.BlackBox(model, journal=journal), NORMALS)


def section(journal, model=margin):
    return lambda design: jaxrare.Problem(
        jaxrare.BlackBox(model, journal=journal), NORMALS, params=design | {"load": 2.0}
    )


def loaded(journal, model=margin):
    at = section(journal, model)({"width": 2.5, "depth": 2.5})
    return lambda load: jaxrare.Problem(at.model, NORMALS, params=at.params | {"load": load})
