"""A paper's figures beside ours, with a verdict for each."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from experiments._harness import markdown

HEADER = ["figure", "paper", "ours", "default", "verdict"]


class Statistic(NamedTuple):
    value: float
    error: float
    seeds: int

    @classmethod
    def mean(cls, values):
        return cls(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)), len(values))

    @classmethod
    def spread(cls, values):
        """The sd, with the standard error that the values' own kurtosis implies."""
        return cls.mean((values - np.mean(values)) ** 2 * len(values) / (len(values) - 1)).root()

    def root(self):
        return Statistic(self.value**0.5, self.error / (2 * self.value**0.5 or 1), self.seeds)

    def like(self, printed):
        """As text, in the units of the paper's figure, to the digits that the error warrants."""
        value, error, unit = (100 * self.value, 100 * self.error, "%") if "%" in printed else (*self[:2], "")
        if not np.isfinite(error):  # as from a single seed
            return f"{value:.4g}{unit} ± {error}"
        if error <= 1e-9 * abs(value):
            return f"{value:.4g}{unit} ± 0"
        power = int(np.floor(np.log10(max(abs(value), error)))) if max(abs(value), error) < 1e-3 else 0
        value, error, exponent = value / 10.0**power, error / 10.0**power, f"e{power}" if power else ""
        places = max(1 - int(np.floor(np.log10(error))), 0)
        return " ± ".join(f"{number:.{places}f}{exponent}{unit}" for number in (value, error))

    def agrees(self, printed, paper_seeds):
        value, rounding = parse(printed)
        return abs(self.value - value) <= 3 * self.error * np.sqrt(1 + self.seeds / paper_seeds) + rounding


def parse(printed):
    """A printed figure, and half a unit of its last digit."""
    number, scale = Decimal(printed.removesuffix("%")), 0.01 if "%" in printed else 1
    return scale * float(number), scale * 0.5 * 10.0 ** number.as_tuple().exponent


def verdict(agrees, why):
    return "reproduced" if agrees else f"differs: {why}"


def row(label, printed, ours, default=None, *, why, paper_seeds=50):
    beside = "" if default is None else default.like(printed)
    return [label, printed, ours.like(printed), beside, verdict(ours.agrees(printed, paper_seeds), why)]


def single_row(label, printed, ours, default="", *, margin, why):
    """One deterministic figure or one run, which has no standard error."""
    close = abs(ours / parse(printed)[0] - 1) <= margin
    return [label, printed, f"{ours:.3g}", default, f"reproduced, within {margin:.0%}" if close else f"differs: {why}"]


def quoted(label, printed):
    return [label, printed, "", "", "quoted"]


def section(title, rows, note="", header=HEADER):
    return f"### {title}\n\n{markdown(header, rows)}\n\n{note}"
