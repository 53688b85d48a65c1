"""Slips between a problem's inputs and a command's placeholders, caught before any run."""

import re
from collections.abc import Collection, Iterator
from itertools import compress

import numpy as np

from jaxrare.inputs import InputMap
from jaxrare.problem._problem import Problem, StochasticProblem
from jaxrare.simulators._command import Command
from jaxrare.simulators._files import text_of
from jaxrare.simulators._placeholders import placeholders
from jaxrare.simulators._session import ROUNDING, spread_of

_SPICE = re.compile(r"^[ \t]*\.(?:param|end|op|ac|dc|tran|control|include|lib)\b", re.IGNORECASE | re.MULTILINE)


def complaints(command: Command, problem: Problem, inputs: InputMap) -> Iterator[str]:
    """Yield a warning for each doubt, and raise for a sure fault. It also tells the command which inputs are whole."""
    if problem.params is not None:
        raise ValueError("a Command takes no params: write them into its arguments or its template")
    names = problem._layout.labels
    seed = {"seed": 1} if isinstance(problem, StochasticProblem) else {}
    if seed and "seed" in names:
        raise ValueError("an input of a stochastic command cannot be named seed: {seed} is the run's own")
    command._require_known_placeholders({*names, *seed})
    if unused := command._unused({*names, *seed}):
        yield f"The solver is never given {unused}: no placeholder names them"
    x = np.asarray(inputs.to_physical(np.outer(np.sin(np.arange(8)), np.ones(inputs.dimension))), float)
    command._take_inputs([*names, *seed], list(compress(names, (x == x.round()).all(axis=0))))
    yield from _left_nominal(command, names)
    rows = [command._given(dict(zip(names, row, strict=True)) | seed) for row in x.tolist()]
    errors = np.abs([[row[name] for name in names] for row in rows] - x).max(axis=0) / spread_of(inputs)
    for name, error in zip(names, errors, strict=True):
        if error > ROUNDING:
            yield (
                f"The format of {name} rounds it by up to {error:.2g} of its standard deviation, "
                "which can shift the answer. Write more digits"
            )


def _left_nominal(command: Command, names: Collection[str]) -> Iterator[str]:
    """SPICE reads braces too, in any case, and takes their names from its own ``.param``."""
    deck = command._deck
    if not any(map(_SPICE.search, deck.texts.values())):
        return
    others = sorted(command._fingerprint().sources - {*deck.templates.values()})
    texts = [piece for path in others for piece in text_of(path)]
    texts += [_marked(text, names) for text in deck.texts.values()]
    text = re.sub(r"\s*\n[ \t]*\+", " ", re.sub(r"(?m)^[ \t]*\*.*", "", "\n".join(texts).lower()))
    settings = " ".join(re.findall(r"(?m)^[ \t]*(?:\.|alter)param\b(.*)", text))
    values = dict(re.findall(r"(\w+)\s*=(.*?)(?=\s\w+\s*=|$)", settings))
    for name in names:
        word = re.escape(name.lower())
        if name.lower() not in values or "\0" in values[name.lower()]:
            continue
        if use := re.search(rf"(?:\{{[^{{}}\n]*|'[^'\n]*|= *[^\s=]*)(?<![\w\0])(?<![vi]\(){word}(?![\w\0])\S*", text):
            yield (
                f"The deck's {use[0].replace(chr(0), '')!r} takes {name} from its .param, which stays at "
                f"{values[name.lower()].strip()}. Write .param {name}={{{name}}}"
            )


def _marked(text: str, names: Collection[str]) -> str:
    """With a zero character on each side of a placeholder's name, in place of its braces."""
    for match, name, _ in reversed(list(placeholders(text, names))):
        text = f"{text[: match.start()]}\0{name}\0{text[match.end() :]}"
    return text
