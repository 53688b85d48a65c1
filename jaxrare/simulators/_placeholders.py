"""Numbers into a solver's deck and arguments."""

import re
from collections.abc import Collection, Iterator, Mapping

from jaxrare.simulators._errors import SetupError

FIELD = 20
"""CalculiX and Abaqus read this many characters of a number, and CalculiX drops the rest in silence."""

Values = Mapping[str, float | int | str]

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?(\d*)")
_POWER = re.compile(r"(?:[eEdD][-+]?\d{1,3})?")
_DIVISION = re.compile(r"[\w.)}] */ *\(?-?\0|\0\)? */ *[-\w.({$]")


class Whole(float):
    """A count or a whole constant, which is written with no decimal point."""


def placeholders(text: str, names: Collection[str]) -> Iterator[tuple[re.Match[str], str, str]]:
    """Each ``{name}`` or ``{name:spec}``, with its name and spec. Other braces are the solver's own."""
    for match, name, spec in _named(text, names):
        if not text.endswith("$", 0, match.start()):
            yield match, name, spec
        elif not _is_assigned(variable := name.partition("[")[0], text):
            raise SetupError(
                f"${match[0]} could be jaxrare's {name} or a shell's variable. Write {match[0]}, with no $, for the "
                f"first, and ${variable} for the second"
            )


def has_shell_variable(text: str, names: Collection[str]) -> bool:
    return any(text.endswith("$", 0, match.start()) for match, *_ in _named(text, names))


def _named(text: str, names: Collection[str]) -> Iterator[tuple[re.Match[str], str, str]]:
    for match in _PLACEHOLDER.finditer(text):
        name, _, spec = (match[1], "", "") if match[1] in names else match[1].rpartition(":")
        if name in names:
            yield match, name, spec


def _is_assigned(variable: str, text: str) -> bool:
    """Whether a script gives its own variable of that name a value."""
    name, start = re.escape(variable), r"(?:^|[;&])[ \t]*(?:(?:export|local|readonly) +)?"
    return variable.isdigit() or bool(re.search(rf"{start}{name}=(?!.*\$\{{{name}\b)", text, re.MULTILINE))


def fill(text: str, values: Values, *, is_deck: bool, is_cut: bool = False) -> tuple[str, list[tuple[str, float]]]:
    """The filled text, and each number as the solver will read it. If ``is_cut``, it reads `FIELD` characters."""
    pieces, given, position = [], [], 0
    for match, name, spec in placeholders(text, values):
        value, (start, end) = values[name], match.span()
        power = _POWER.match(text, end)[0]  # type: ignore[index]
        room = FIELD - text.endswith(("-", "+"), 0, start) - len(power)
        if spec:
            written = _formatted(match[0], value, spec)
        elif isinstance(value, Whole) and not _DIVISION.search(
            f"{text[max(start - 9, 0) : start]}\0{text[end : end + 9]}"
        ):
            written = str(int(value))  # but 1/4 is 0 in C, Fortran and Tcl
        elif is_deck and isinstance(value, float):
            written = _fitted(value, room, "g" if power else "e")
        else:
            written = str(value)
        if isinstance(value, float):
            if is_cut and len(written.strip()) > room and (power or "e" in written.lower()):
                raise SetupError(
                    f"{match[0]} writes {written.strip()}, and CalculiX and Abaqus read only {FIELD} characters of a "
                    f"number, which loses its exponent. Write {{{name}}} or {{{name}:.12e}}"
                )
            given.append((name, float(written)))
        pieces += [text[position:start], written]
        position = end
    return "".join([*pieces, text[position:]]), given


def _fitted(value: float, width: int, kind: str) -> str:
    forms = (repr(value), *(f"{value:.{digits}{kind}}" for digits in range(15, 0, -1)))
    return next(form for form in forms if len(form) <= width)


def _formatted(placeholder: str, value: float | int | str, spec: str) -> str:
    try:
        is_whole = spec.endswith("d") and isinstance(value, float) and value.is_integer()
        written = format(int(value) if is_whole else value, spec)
        if isinstance(value, float):
            float(written)
    except ValueError:
        raise SetupError(
            f"{placeholder} does not write {value!r} as a plain number. Use a format such as 12.5e or 10.4f"
        ) from None
    width = int(_WIDTH.match(spec)[1] or 0)  # type: ignore[index]
    if 0 < width < len(written):
        raise SetupError(
            f"{written.strip()} overflows the {width} characters of {placeholder}. Widen it, or write fewer digits"
        )
    return written
