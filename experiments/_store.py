"""Stored runs: one file for a study, a line for each seed of each row, stamped with what made it."""

import ast
import hashlib
import json
import tempfile
from functools import cache
from pathlib import Path

import jax
from filelock import FileLock

import jaxrare

_PACKAGE = Path(jaxrare.__file__).parent
_NUMERICAL = "_core _engine benchmarks design estimators inputs learning methods problem sampling surrogate"


class MixedRuns(SystemExit):
    """New runs were to join stored ones that other code or other settings made."""


def stamp():
    """What makes runs now."""
    return f"code {_code_digest()}, jax {jax.__version__}, {jax.numpy.result_type(float)}"


@cache
def _code_digest():
    """Of all that can change a figure. Comments, docstrings and layout cannot."""
    folders = [*(_PACKAGE / name for name in _NUMERICAL.split()), Path(__file__).with_name("problems")]
    digest = hashlib.sha256()
    for path in (path for folder in folders for path in sorted(folder.rglob("*.py"))):
        digest.update(bare_code(path.read_text()).encode())
    return digest.hexdigest()[:8]


def bare_code(source):
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return ast.unparse(tree)


def row_name(row):
    return "-".join(row.replace(",", "").split())


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def write(path, row, records):
    """Replace one row's records, and put them last. Other processes may be writing other rows."""
    path.parent.mkdir(parents=True, exist_ok=True)
    name = hashlib.sha256(bytes(path.resolve())).hexdigest()[:16]
    with FileLock(Path(tempfile.gettempdir()) / f"jaxrare-results-{name}.lock"):
        lines = [json.dumps(record) + "\n" for record in [*(old for old in read(path) if old["row"] != row), *records]]
        (draft := path.with_suffix(".draft")).write_text("".join(lines))
        draft.replace(path)
