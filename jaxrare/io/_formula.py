"""Arithmetic as a study file writes it and a saved result keeps it. It is parsed, and no code of the file's is run."""

import ast
import functools
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp

from jaxrare._core.numerics import as_float
from jaxrare.problem._outputs import Columns

Values = Mapping[str, Any]

NAME = r"`[^`]+`|[^\W\d][\w.\u0300-\u036f]*(?:\[\d+(?:,\d+)*\])?"
"""A word, perhaps with the index of an element, or any text between backticks."""
ONLY_OUTPUT = "y"
"""What a formula calls the output of a model that returns one number, or a vector."""

_LONGEST = 2000  # characters, since Python's parser is not safe on very deep expressions
_NAME_OR_CALL = re.compile(rf"(?<![\w.])({NAME})( ?\()?")
_OPERATORS: dict[Any, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos},
}
_OF_ONE = {name: getattr(jnp, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "abs", "min", "max", "sum")}
_OF_MANY = {"min": jnp.minimum, "max": jnp.maximum}
_SIDES = {ast.Gt: 1, ast.GtE: 1, ast.Lt: -1, ast.LtE: -1}


class Formula:
    """A function of named values. A ``relation`` gives the slack of each comparison, negative if broken.

    Args:
        variables: the design variables, if the formula may name nothing else.
    """

    def __init__(self, text: str, variables: Collection[str] | None = None, *, relation: bool = False) -> None:
        self.text, self.names, self._variables = " ".join(text.split()), list[str](), variables
        self._words: list[str] = []
        try:
            if len(text) > _LONGEST:
                raise RecursionError
            # Python would refuse a name such as yield, and change the letters of others.
            code = _NAME_OR_CALL.sub(self._numbered, text)
            tree = ast.parse(" ".join(code.split()).replace("^", "**").replace("\N{MINUS SIGN}", "-"), mode="eval").body
            self._fn = self._relation(tree) if relation else self._term(tree)
        except SyntaxError:
            raise ValueError(f'{text!r} is no formula. One reads like "7850 * width * depth^2"') from None
        except (RecursionError, MemoryError, OverflowError):
            raise ValueError("the formula is too long. Write the study in Python") from None
        self.is_sum = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub)

    def __call__(self, values: Values) -> Any:
        return self._fn(values)

    def _numbered(self, match: re.Match[str]) -> str:
        self._words.append(match[1])
        return match[0] if match[2] else f"_{len(self._words) - 1}"

    def _relation(self, node: ast.expr) -> Callable[[Values], Any]:
        if not isinstance(node, ast.Compare) or any(type(sign) not in _SIDES for sign in node.ops):
            raise ValueError(f'{self.text!r} must compare with <= or >=, as in "depth <= 3 * width"')
        terms, sides = list(map(self._term, [node.left, *node.comparators])), [_SIDES[type(op)] for op in node.ops]
        return lambda values: -as_float(sides) * jnp.diff(jnp.stack([term(values) for term in terms]))

    def _term(self, node: ast.expr) -> Callable[[Values], Any]:
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return functools.partial(lambda value, _: as_float(value), float(number))
            case ast.Name(name) if re.fullmatch(r"_\d+", name):
                return self._named(self._words[int(name[1:])])
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._applied(_OPERATORS[type(sign)], [operand])
            case ast.BinOp(base, ast.Pow(), ast.Constant(int() as power)) if power < 100:
                return self._applied(lambda value: value**power, [base])  # which is known to hold for negative values
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self._applied(_OPERATORS[type(sign)], [left, right])
            case ast.Call(ast.Name(name), [operand], []) if name.casefold() in _OF_ONE:
                return self._applied(_OF_ONE[name.casefold()], [operand])
            case ast.Call(ast.Name(name), [_, _, *_] as operands, []) if name.casefold() in _OF_MANY:
                return self._applied(lambda *values: functools.reduce(_OF_MANY[name.casefold()], values), operands)
        part = re.sub(r"\b_(\d+)\b(?!\()", lambda match: self._words[int(match[1])], ast.unparse(node))
        raise ValueError(
            f"{part!r} cannot be part of a formula, which has numbers with a decimal point, names, pi, + - * / ^ and "
            f"{', '.join(_OF_ONE)}"
        )

    def _named(self, word: str) -> Callable[[Values], Any]:
        name = word.strip("`")
        if word == "pi" and word not in (self._variables or ()):
            return lambda _: as_float(jnp.pi)
        if self._variables is not None:
            alike = {unicodedata.normalize("NFKC", own): own for own in self._variables}
            if (name := alike.get(unicodedata.normalize("NFKC", name), name)) not in self._variables:
                raise ValueError(f"{name!r} is no design variable. Those are: {', '.join(self._variables)}")
        self.names += [name] * (name not in self.names)
        return lambda values: as_float(_value_of(name, values))

    def _applied(self, fn: Any, operands: list[ast.expr]) -> Callable[[Values], Any]:
        terms = list(map(self._term, operands))
        return lambda values: fn(*(term(values) for term in terms))


def split_index(name: str) -> tuple[str, tuple[int, ...]]:
    """From ``k[2]`` the array's name and the index. Any other name has no index."""
    match = re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


def _value_of(name: str, values: Values) -> Any:
    if name in values:
        return values[name]
    array, index = split_index(name)
    shape = jnp.shape(values[array])
    if len(index) != len(shape) or any(map(operator.ge, index, shape)):
        raise ValueError(f"there is no {name}: {array} {f'has the shape {shape}' if shape else 'is one number'}")
    return values[array][index]


class Formulas:
    """The formula of a `Composite`, as text: one `Formula` for each of its outputs.

    Args:
        texts: by the outputs' names. That of an only output is None.
        inputs: the names of inputs. Any other name is one of the model's outputs.
    """

    def __init__(self, texts: Mapping[Any, str], inputs: Collection[str] = ()) -> None:
        self.texts = dict(texts)
        self._formulas = {name: Formula(text) for name, text in texts.items()}
        self.names = list(dict.fromkeys(name for formula in self._formulas.values() for name in formula.names))
        self.inputs = [own for own in inputs if any(own in (name, split_index(name)[0]) for name in self.names)]

    def __call__(self, y: Any, x: Any) -> Any:
        outputs = y if isinstance(y, Mapping) else {ONLY_OUTPUT: y}
        if both := [name for name in self.inputs if name in outputs]:
            raise ambiguous(both[0])
        values = {**outputs, **{name: x[name] for name in self.inputs}}
        for name in self.names:
            if name not in values and split_index(name)[0] not in values:
                raise Columns(tuple(outputs), None).unknown(name)
        found = {name: formula(values) for name, formula in self._formulas.items()}
        for name, value in found.items():
            if jnp.ndim(value):
                raise ValueError(f"{self.texts[name]} gives {value.size} numbers. Make them one with max, min or sum")
        return found.get(None, found)


def ambiguous(name: str) -> ValueError:
    return ValueError(f"{name!r} is both an input and an output, so a formula cannot tell which is meant. Rename one")
