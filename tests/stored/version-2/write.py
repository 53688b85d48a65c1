"""How this folder was written: by commit 5d07a87, from within the folder, with tests/ on PYTHONPATH."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import stored_models as models

import jaxrare
from jaxrare import above, below
from jaxrare.cli import main

jax.config.update("jax_enable_x64", True)
KEY, METHOD = jax.random.key(0), jaxrare.ActiveKriging(max_calls=64)
SKEWED = {"a": dist.LogNormal(0.0, 0.3), "b": dist.Normal(0.0, 1.0)}


def study(model, event=0.0, method=METHOD, inputs=models.NORMALS):
    return jaxrare.probability(KEY, jaxrare.Problem(model, inputs), event, method=method)


def modes(x):
    return {"stress": x["a"] + 0.1 * x["b"] ** 2, "gap": 3.8 + x["b"] - 0.05 * x["a"] ** 2}


STUDIES = {
    "kriging": lambda: jaxrare.probability(KEY, models.plain("kriging.journal.jsonl"), 0.0, method=METHOD),
    "quantile": lambda: jaxrare.quantile(
        KEY, jaxrare.Problem(lambda x: x["a"] * (3 + 0.3 * x["b"]), SKEWED, tail="upper"), 1e-5, method=METHOD
    ),
    "stand-in": lambda: study(lambda x: jnp.where(x["b"] > 3.2, -9999.0, models.curved(x))),
    "jump": lambda: study(lambda x: 6 - x["a"] + 0.2 * jnp.sin(x["b"]) - 2.5 * (x["a"] + 0.5 * x["b"] > 3.5)),
    "system": lambda: study(modes, above("stress", 4.0) | below("gap", 0.0)),
    "gradients": lambda: study(models.curved, method=jaxrare.ActiveKriging(gradients=True, max_calls=64)),
    "monte-carlo": lambda: study(models.curved, 3.0, jaxrare.MonteCarlo(samples=200)),
    "optimum": lambda: jaxrare.optimise(
        KEY,
        models.section("optimum.journal.jsonl"),
        models.BOUNDS,
        cost=lambda d: d["width"] ** 2 + d["depth"] ** 2,
        constraints=[(below("margin", 0.0), 1e-4)],
        method=METHOD,
    ),
    "curve": lambda: jaxrare.fragility(
        KEY, models.loaded("curve.journal.jsonl"), models.LOADS, below("margin", 0.0), method=METHOD
    ),
}

expected = {}
for name, make in STUDIES.items():
    jaxrare.save(make(), f"{name}.npz")
    found = jaxrare.load(f"{name}.npz")
    expected[name] = entry = {"figures": found.to_dict()}
    x = np.asarray(getattr(found, "_study", found).design.x)
    if found.surrogate is not None:
        entry["points"] = (0.8 * x[-4:] + 0.2 * x[:4]).tolist()
        entry["mean"], entry["sd"] = jax.tree.map(
            np.ndarray.tolist, jax.device_get(found.surrogate.predict(np.array(entry["points"])))
        )
    if isinstance(found, jaxrare.Result):
        threshold = {"quantile": 11.0, "system": 3.8, "monte-carlo": 3.5}.get(name, 0.2)
        output = {"output": "stress"} if name == "system" else {}
        read = jaxrare.exceedance(found, threshold, **output)
        entry["exceedance"] = {
            "asked": {"threshold": threshold} | output,
            "probability": float(read.probability),
            "interval": read.interval.tolist(),
        }
    entry["runs"] = [len(x), float(x.sum())]
    print(found, flush=True)
    Path("expected.json").write_text(
        "{\n" + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in expected.items()) + "\n}\n"
    )
main(["run", "command"])
