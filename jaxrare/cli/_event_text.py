"""The ``event`` of a study file. It is parsed, never evaluated.

::

    event  = both { "or" both }
    both   = term { "and" term }
    term   = "(" event ")" | "at_least(" count { "," event } ")" | side relation side
    side   = number | name | "abs(" name ")"
"""

import re
from collections.abc import Callable

from jaxrare.problem._event import Event, Name, above, all_of, any_of, at_least, below

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"""\s*({_NUMBER}(?![\w.])|y\[\d+\]|[^\W\d][\w.]*|`[^`]+`|[<>]=?|[(),])""")
_DEEPEST = 50  # brackets, well within Python's limit on recursion


class _Parser:
    def __init__(self, text: str, inclusive: list[tuple[Name, float]]) -> None:
        self.text, self.at, self.depth = text.replace("\N{MINUS SIGN}", "-"), 0, 0
        self.inclusive = inclusive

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
            'An event reads like "stress > 270e6 or at_least(2, a < 0, b < 0, c < 0)"'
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
        if self.peek().casefold() not in ("(", "at_least"):
            return self.comparison()
        if self.take("(", r"\(|at_least") == "(":
            found = self.event()
        else:
            self.take("(", r"\(")
            count, _ = int(self.take("a whole number", r"\d+")), self.take("a comma", ",")
            found = at_least(count, *self.joined(",", self.event))
        self.take(")", r"\)")
        return found

    def comparison(self) -> Event:
        if number_first := bool(re.fullmatch(_NUMBER, self.peek())):
            threshold, relation, (name, is_size) = self.number(), self.take("< or >", "[<>]=?"), self.output()
        else:
            (name, is_size), relation, threshold = self.output(), self.take("< or >", "[<>]=?"), self.number()
        if relation.endswith("="):
            self.inclusive += [(name, threshold), *[(name, -threshold)] * is_size]
        if relation.startswith(">") != number_first:
            return any_of(above(name, threshold), below(name, -threshold)) if is_size else above(name, threshold)
        return all_of(below(name, threshold), above(name, -threshold)) if is_size else below(name, threshold)

    def number(self) -> float:
        return float(self.take("a number", _NUMBER))

    def output(self) -> tuple[Name, bool]:
        """Its name, and whether its absolute value is meant."""
        name = self.take("an output's name", r"[^\W\d].*|`.*`")
        if name.casefold() == "abs" and self.peek() == "(":
            self.take("(", r"\(")
            name = self.take("an output's name", r"[^\W\d].*|`.*`")
            self.take(")", r"\)")
            return output_named(name), True
        return output_named(name), False


def output_named(text: str) -> Name:
    return int(text[2:-1]) if re.fullmatch(r"y\[\d+\]", text) else text.strip("`")


def parse_event(text: str, inclusive: list[tuple[Name, float]] | None = None) -> Event:
    """Limits written with <= or >= are read as strict, and are added to ``inclusive``."""
    parser = _Parser(text, [] if inclusive is None else inclusive)
    event = parser.event()
    if parser.text[parser.at :].strip():
        raise parser.error('"and" or "or"')
    return event
