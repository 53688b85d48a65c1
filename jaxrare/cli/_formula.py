"""Arithmetic on the design variables, as a study file writes it. It is parsed, and no code of the file's is run."""

import ast
import functools
import operator
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp

from jaxrare._core.numerics import as_float

Design = Mapping[str, Any]

_LONGEST = 2000  # characters, since Python's parser is not safe on very deep expressions
_OPERATORS: dict[Any, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos},
}
_OF_ONE = {name: getattr(jnp, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "abs")}
_OF_MANY = {"min": jnp.minimum, "max": jnp.maximum}
_SIDES = {ast.Gt: 1, ast.GtE: 1, ast.Lt: -1, ast.LtE: -1}


class Formula:
    """A function of a design. A ``relation`` gives the slack of each comparison, negative if broken."""

    def __init__(self, text: str, variables: Collection[str], *, relation: bool = False) -> None:
        self._variables = {unicodedata.normalize("NFKC", name): name for name in variables}  # as Python reads names
        self.text, self.names = " ".join(text.split()), set[str]()
        try:
            if len(text) > _LONGEST:
                raise RecursionError
            tree = ast.parse(self.text.replace("^", "**").replace("\N{MINUS SIGN}", "-"), mode="eval").body
            self._fn = self._relation(tree) if relation else self._term(tree)
        except SyntaxError:
            raise ValueError(f'{text!r} is no formula. One reads like "7850 * width * depth^2"') from None
        except (RecursionError, MemoryError, OverflowError):
            raise ValueError("the formula is too long. Write the study in Python, with jaxrare.optimise") from None

    def __call__(self, design: Design) -> Any:
        return self._fn(design)

    def _relation(self, node: ast.expr) -> Callable[[Design], Any]:
        if not isinstance(node, ast.Compare) or any(type(sign) not in _SIDES for sign in node.ops):
            raise ValueError(f'{self.text!r} must compare with <= or >=, as in "depth <= 3 * width"')
        terms, sides = list(map(self._term, [node.left, *node.comparators])), [_SIDES[type(op)] for op in node.ops]
        return lambda design: -as_float(sides) * jnp.diff(jnp.stack([term(design) for term in terms]))

    def _term(self, node: ast.expr) -> Callable[[Design], Any]:
        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return functools.partial(lambda value, _: as_float(value), float(number))
            case ast.Name(name) if name in self._variables:
                self.names.add(self._variables[name])
                return lambda design: as_float(design[self._variables[name]])
            case ast.Name("pi"):
                return lambda _: as_float(jnp.pi)
            case ast.Name(name):
                raise ValueError(f"{name!r} is no design variable. Those are: {', '.join(self._variables.values())}")
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._applied(_OPERATORS[type(sign)], [operand])
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self._applied(_OPERATORS[type(sign)], [left, right])
            case ast.Call(ast.Name(name), [operand], []) if name in _OF_ONE:
                return self._applied(_OF_ONE[name], [operand])
            case ast.Call(ast.Name(name), [_, _, *_] as operands, []) if name in _OF_MANY:
                return self._applied(lambda *values: functools.reduce(_OF_MANY[name], values), operands)
        raise ValueError(
            f"{ast.unparse(node)!r} cannot be part of a formula, which has numbers with a decimal point, the design "
            f"variables, pi, + - * / ^ and {', '.join([*_OF_ONE, *_OF_MANY])}"
        )

    def _applied(self, fn: Any, operands: list[ast.expr]) -> Callable[[Design], Any]:
        terms = list(map(self._term, operands))
        return lambda design: fn(*(term(design) for term in terms))
