"""The ``event`` of a study file. It is parsed, never evaluated.

::

    event  = both { "or" both }
    both   = term { "and" term }
    term   = "(" event ")" | "at_least(" count { "," event } ")" | side relation side
    side   = a formula

Each comparison becomes a limit on one quantity: the side that is not a number, or else the difference of the two.
"""

import re
from collections.abc import Callable

from jaxrare.io._formula import NAME, Formula
from jaxrare.problem._event import Event, Name, above, all_of, any_of, at_least, below

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"""\s*({_NUMBER}(?![\w.])|{NAME}|[<>]=?|[-+*/^(),])""")
_SIZE = re.compile(rf"abs\s*\(\s*({NAME})\s*\)", re.IGNORECASE)
_BRACKETS = {"(": 1, ")": -1}
_DEEPEST = 50  # brackets, well within Python's limit on recursion


class _Parser:
    def __init__(self, text: str, inclusive: list[tuple[Name, float]], name_of: Callable[[str], Name]) -> None:
        self.text, self.at, self.depth = text.replace("\N{MINUS SIGN}", "-"), 0, 0
        self.inclusive, self.name_of = inclusive, name_of

    def peek(self) -> str:
        return match[1] if (match := _TOKEN.match(self.text, self.at)) else ""

    def take(self, wanted: str, pattern: str) -> str:
        match = _TOKEN.match(self.text, self.at)
        if not match or not re.fullmatch(pattern, match[1], re.IGNORECASE):
            raise self.error(wanted)
        self.at = match.end()
        return match[1]

    def error(self, wanted: str) -> ValueError:
        rest = self.text[self.at :].strip()
        return ValueError(
            f"{wanted} is expected {f'at {rest[:30]!r}' if rest else 'at the end'}. "
            'An event reads like "theta * R < Q or at_least(2, a < 0, b < 0, c < 0)"'
        )

    def joined(self, word: str, member: Callable[[], Event]) -> list[Event]:
        members = [member()]
        while self.peek().casefold() == word:
            self.take(word, word)
            members.append(member())
        return members

    def event(self) -> Event:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise ValueError(f"it is nested more than {_DEEPEST} deep")
        found = any_of(*self.joined("or", lambda: all_of(*self.joined("and", self.term))))
        self.depth -= 1
        return found

    def term(self) -> Event:
        if self.peek().casefold() != "at_least" and not self.opens_an_event():
            return self.comparison()
        if self.take("(", r"\(|at_least") == "(":
            found = self.event()
        else:
            self.take("(", r"\(")
            count, _ = int(self.take("a whole number", r"\d+")), self.take("a comma", ",")
            found = at_least(count, *self.joined(",", self.event))
        self.take(")", r"\)")
        return found

    def opens_an_event(self) -> bool:
        """Whether a bracket comes next that holds a comparison, and is not part of a formula."""
        depth = 0
        for match in _TOKEN.finditer(self.text, self.at):
            if (depth := depth + _BRACKETS.get(match[1], 0)) <= 0:
                return False
            if match[1][0] in "<>":
                return True
        return depth > 0

    def side(self) -> str:
        start, depth = self.at, 0
        while (word := self.peek()) and word[0] not in "<>":
            if not depth and (word in (")", ",") or (word.casefold() in ("and", "or") and self.at > start)):
                break
            depth += _BRACKETS.get(self.take(word, "(?s).*"), 0)
        if self.at == start or (not word and self.text[self.at :].strip()):
            raise self.error("a name, a number or one of + - * / ^")
        return self.text[start : self.at].strip()

    def comparison(self) -> Event:
        left, relation, right = self.side(), self.take("< or >", "[<>]=?"), self.side()
        if (threshold := _number(right)) is not None and (is_name(left) or _number(left) is None):
            text, is_upper = left, relation[0] == ">"
        elif (threshold := _number(left)) is not None:
            text, is_upper = right, relation[0] == "<"
        else:
            bracketed = Formula(right).is_sum or right[0] in "+-"
            text, is_upper, threshold = f"{left} - {f'({right})' if bracketed else right}", relation[0] == ">", 0.0
        if not is_name(text) and not Formula(text).names:
            raise ValueError(f"{left} {relation} {right} compares two numbers, and names no output")
        name = self.name_of(size[1] if (size := _SIZE.fullmatch(text)) else text)
        if relation.endswith("="):
            self.inclusive += [(name, threshold), *[(name, -threshold)] * bool(size)]
        if is_upper:
            return any_of(above(name, threshold), below(name, -threshold)) if size else above(name, threshold)
        return all_of(below(name, threshold), above(name, -threshold)) if size else below(name, threshold)


def _number(side: str) -> float | None:
    """Its value, unless it names something."""
    if re.fullmatch(_NUMBER, side):
        return float(side)
    return None if (formula := Formula(side)).names else float(formula({}))


def is_name(text: str) -> bool:
    return bool(re.fullmatch(NAME, text))


def output_named(text: str) -> Name:
    return int(text[2:-1]) if re.fullmatch(r"y\[\d+\]", text) else text.strip("`")


def parse_event(
    text: str, inclusive: list[tuple[Name, float]] | None = None, name_of: Callable[[str], Name] = output_named
) -> Event:
    """Limits written with <= or >= are read as strict, and are added to ``inclusive``.

    ``name_of`` gives the output that holds a quantity, from its text.
    """
    parser = _Parser(text, [] if inclusive is None else inclusive, name_of)
    event = parser.event()
    if parser.text[parser.at :].strip():
        raise parser.error('"and" or "or"')
    return event
