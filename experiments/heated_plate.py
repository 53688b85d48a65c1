"""A finite-element model as a black box: the hottest point of a plate of two materials. Needs scikit-fem.

The temperature is proportional to the source, so the exact probability is a two-dimensional integral
over the conductivities. Only their ratio needs solving for, which makes quadrature an independent check.
"""

import jax
import numpy as np
import numpyro.distributions as dist
import skfem
from scipy import interpolate, stats
from skfem.models.poisson import laplace, unit_load

import jaxrare

LIMIT = 0.25
MESH = skfem.MeshTri().refined(4)
HALVES = [
    laplace.assemble(skfem.Basis(MESH, skfem.ElementTriP1(), elements=lambda x, side=side: side * (x[0] - 0.5) > 0))
    for side in (-1, 1)
]
LOAD = unit_load.assemble(skfem.Basis(MESH, skfem.ElementTriP1()))
INPUTS = {"left": dist.LogNormal(0.0, 0.2), "right": dist.LogNormal(0.3, 0.3), "source": dist.Gumbel(1.0, 0.1)}


def hottest(x):
    stiffness = x["left"] * HALVES[0] + x["right"] * HALVES[1]
    return skfem.solve(*skfem.condense(stiffness, x["source"] * LOAD, D=MESH.boundary_nodes())).max()


def by_quadrature():
    gaps, u = np.linspace(-5, 5, 201), np.linspace(-8, 8, 321)
    peak = interpolate.PchipInterpolator(
        gaps, [hottest({"left": 1, "right": np.exp(gap), "source": 1}) for gap in gaps]
    )
    left, right = np.meshgrid(0.2 * u, 0.3 + 0.3 * u)
    weights = stats.norm.pdf(u) * (u[1] - u[0])
    return weights @ stats.gumbel_r.sf(LIMIT * np.exp(left) / peak(right - left), 1, 0.1) @ weights


def by_jaxrare():
    problem = jaxrare.Problem(jaxrare.BlackBox(hottest), INPUTS, tail="upper")
    return jaxrare.probability(jax.random.key(0), problem, LIMIT, method=jaxrare.ActiveKriging(max_calls=40))


if __name__ == "__main__":
    print(by_jaxrare(), f"By quadrature: {by_quadrature():.6g}", sep="\n")
