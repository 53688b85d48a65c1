"""The engineering problems' probabilities, by two methods that share no code with jaxrare. Name problems to run fewer.

One is importance sampling from a mixture round the design points, with a wide part in case one was missed. The other
is subset simulation, whose last level gives the starts of the search for those points.
"""

import sys
from unittest import mock

import jax
import numpy as np
from scipy import optimize, special, stats

from experiments.problems import engineering, unseen


def from_standard(family, mean, cov):
    """An input as a function of a standard normal."""
    if family == "normal":
        return lambda u: mean * (1 + cov * u)
    if family == "lognormal":
        return lambda u: mean / np.sqrt(1 + cov**2) * np.exp(np.sqrt(np.log1p(cov**2)) * u)
    if family == "gumbel":
        return lambda u: mean * (1 - cov * np.sqrt(6) / np.pi * (np.euler_gamma + np.log(-special.log_ndtr(u))))
    if family == "uniform":
        return lambda u: mean * (1 + cov * np.sqrt(3) * (2 * special.ndtr(u) - 1))
    power = optimize.brentq(lambda p: special.gamma(1 + 2 * p) / special.gamma(1 + p) ** 2 - 1 - cov**2, 0.005, 2)
    return lambda u: mean / special.gamma(1 + power) * (-special.log_ndtr(-u)) ** power


def margin_of(make):
    with mock.patch.object(sys.modules[make.__module__], "_laws", wraps=engineering._laws) as laws:
        problem, threshold, stored = make()
    maps, model = [from_standard(*row) for row in laws.call_args.args], jax.jit(jax.vmap(problem.model))

    def margin(u):
        return np.asarray(model(np.stack([to(column) for to, column in zip(maps, u.T, strict=True)], 1))) - threshold

    return margin, len(maps), stored


def subset(rng, margin, dimension, size=20_000):
    u, probability, step = rng.standard_normal((size, dimension)), 1.0, 0.6
    g = margin(u)
    while (level := np.nanquantile(g, 0.1)) > 0 and probability > 1e-16:
        probability *= np.mean(g <= level)
        seeds = np.resize(np.flatnonzero(g <= level), size)
        u, g = u[seeds], g[seeds]
        for _ in range(20):
            trial = np.sqrt(1 - step**2) * u + step * rng.standard_normal(u.shape)
            found = margin(trial)
            accepted = found <= level
            u, g = np.where(accepted[:, None], trial, u), np.where(accepted, found, g)
            step = min(step * np.exp(accepted.mean() - 0.4), 0.9)
    return probability * np.mean(g < 0), u[g < 0]


def far_apart(points, count):
    """Starts at random would miss a region that holds a few percent of the failures."""
    chosen, gaps = [], np.full(len(points), np.inf)
    for _ in range(count):
        chosen.append(points[np.argmax(gaps)])
        gaps = np.minimum(gaps, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen)


def design_points(margin, starts):
    scale, points = np.abs(margin(0.9 * starts)).mean(), []
    fails = {"type": "ineq", "fun": lambda u: -np.arcsinh(margin(u[None])[0] / scale)}
    for start in starts:
        found = optimize.minimize(lambda u: (u @ u / 2, u), start, jac=True, constraints=fails, method="SLSQP")
        if found.success and all(np.linalg.norm(found.x - point) > 0.3 for point in points):
            points.append(found.x)
    return np.array(points)


def importance(rng, margin, points, size=100_000, batches=30):
    """The probability, its CoV, and the probability of an output that is not finite."""
    shares = stats.norm.sf(np.linalg.norm(points, axis=1)) ** 0.5
    shares = np.concatenate([0.75 * shares, 0.2 * shares, [0.05 * shares.sum()]]) / shares.sum()
    centres, sds = np.vstack([points, points, 0 * points[:1]]), np.repeat([1, 1.3, 2], [len(points), len(points), 1])
    terms, lost = [], []
    for _ in range(batches):
        part = rng.choice(len(shares), size, p=shares)
        u = centres[part] + sds[part, None] * rng.standard_normal((size, points.shape[1]))
        squares = (u**2).sum(1, keepdims=True)
        distances = (squares - 2 * u @ centres.T + (centres**2).sum(1)) / sds**2
        weights, g = 1 / (np.exp((squares - distances) / 2) @ (shares / sds ** u.shape[1])), margin(u)
        terms.append(weights * (g < 0))
        lost.append(np.mean(weights * ~np.isfinite(g)))
    return np.mean(terms), np.std(terms) / np.mean(terms) / np.sqrt(np.size(terms)), np.mean(lost)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    np.seterr(all="ignore")
    problems, rng = engineering.PROBLEMS | unseen.PROBLEMS, np.random.default_rng(0)
    print("| problem | inputs | stored | importance sampling | CoV | subset | design points | not finite |")
    for name in sys.argv[1:] or problems:
        margin, dimension, stored = margin_of(problems[name])
        check, failures = subset(rng, margin, dimension)
        points = design_points(margin, far_apart(failures, 20))
        found, cov, lost = importance(rng, margin, points)
        row = f"{stored:.3e} | {found:.3e} | {cov:.2%} | {check:.2e} | {len(points)} | {lost:.0e}"
        print(f"| {name} | {dimension} | {row} |", flush=True)
