"""eAK-MCS written again in NumPy and GPy, the paper's stack, to see whether our calls are ours alone. Needs GPy.

It shares only the benchmark with jaxrare. Gamma is held near the best for the true model, where the tuning ends up.
"""

from functools import partial

import GPy
import jax
import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from experiments._harness import arguments, outputs, print_table, stored_runs, with_error
from jaxrare import benchmarks

SAMPLES, BATCH, BUDGET, RADIUS = 100_000, 8, 202, 9.2623
CASES = {"four-branch": (benchmarks.four_branch(), 4.14), "cantilever": (benchmarks.cantilever(), 3.29)}
VARIANTS = {
    "interpolating": {},
    "noise fitted": {"noise": True},
    "noise fitted and outputs standardised": {"noise": True, "standardise": True},
    "candidates at gamma 2.5": {"candidate_scale": 2.5},
}


def fit(u, y, noise, standardise):
    """GPy's defaults fit a noise variance, and leave the outputs as they are."""
    model = GPy.models.GPRegression(u, y[:, None], GPy.kern.Matern52(2, ARD=True), normalizer=standardise or None)
    if not noise:
        model.Gaussian_noise.variance.fix(1e-10)
    model.optimize()
    return model


def predict(model, u):
    mean, variance = np.concatenate([model.predict_noiseless(part) for part in np.array_split(u, 50)], axis=1)[..., 0]
    return mean, np.sqrt(np.maximum(variance, 1e-30))


def select(rng, candidates, distance):
    """The point of least U, and the weighted centroids of the margin."""
    margin = np.argsort(distance)[: max(np.sum(distance < 3), BATCH - 1)]
    points, weights = candidates[margin], stats.norm.cdf(-distance[margin]) + 1e-300
    centroids = rng.choice(points, BATCH - 1, replace=False)
    for _ in range(100):
        shares = weights * (cdist(centroids, points).argmin(axis=0) == np.arange(BATCH - 1)[:, None])
        mass = shares.sum(axis=1, keepdims=True)
        centroids = np.divide(shares @ points, mass, out=centroids, where=mass > 0)
    return np.vstack([points[0], centroids])


def run(name, key, noise=False, standardise=False, candidate_scale=None):
    case, scale = CASES[name]
    rng, sign = np.random.default_rng(np.asarray(jax.random.key_data(key))), 1 if case.problem.tail == "lower" else -1
    designs = (stats.qmc.LatinHypercube(2, seed=rng).random(10) for _ in range(100))
    u, passes = stats.norm.ppf(1e-5) * (1 - 2 * max(designs, key=lambda design: pdist(design).min())), []
    while True:
        model = fit(u, sign * np.asarray(outputs(case.problem, u)), noise, standardise)
        points = scale * rng.normal(size=(SAMPLES, 2))
        weights = np.exp((stats.norm.logpdf(points) - stats.norm.logpdf(points, scale=scale)).sum(axis=1))
        mean, sd = predict(model, points)
        low, estimate, high = (np.mean(weights * (mean + k * sd < sign * case.threshold)) for k in (1, 0, -1))
        passes.append(len(u) > 10 and high - low < 0.05 * estimate)
        if (converged := passes[-2:] == [True, True]) or len(u) >= BUDGET:
            return {"calls": len(u), "converged": converged, "estimate": estimate}
        if candidate_scale:
            points = candidate_scale * rng.normal(size=(SAMPLES, 2))
            mean, sd = predict(model, points)
        near = np.linalg.norm(points, axis=1) < RADIUS
        u = np.vstack([u, select(rng, points[near], np.abs(mean - sign * case.threshold)[near] / sd[near])])


if __name__ == "__main__":
    options = arguments(__doc__, CASES, 10)
    for name in options.parts:
        rows = []
        for variant, changes in VARIANTS.items():
            if runs := stored_runs("eak_gpy", f"{name} {variant}", partial(run, name, **changes), 10, options):
                errors = np.abs(runs["estimate"] / CASES[name][0].probability - 1)
                converged = f"{runs['converged'].sum():.0f}/{len(errors)}"
                rows.append([variant, converged, with_error(runs["calls"], ".0f"), with_error(errors, ".1%")])
        print_table(name, ["variant", "converged", "calls", "mean error"], rows)
