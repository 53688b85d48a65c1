"""The table and the figure that both Razaaly papers give for each problem."""

from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from experiments._harness import accuracy, ask, figures, stored_runs
from paper_repro import _figures
from paper_repro._runs import at_stop, default_runs, histories, single_run, sized, stops
from paper_repro._tables import Statistic, parse, row, section

LABELS = "calls", "iterations", "mean estimate", "CoV", "mean error", "mean sampling CoV"
UNEXPLAINED = "cause not established"


class Experiment(NamedTuple):
    question: str
    name: str
    case: Any
    method: Any
    history_to: int
    """The number of calls to which the runs go on past their stop, for the figure."""
    printed: str
    """The paper's figures, in the order of `LABELS`."""
    why: str
    """Why the calls differ from the paper's, where the count of passes does not explain it."""
    cov_of_estimate: bool = False
    why_errors: str = UNEXPLAINED
    """Why the errors differ from the paper's, where more calls do not explain it."""

    @property
    def scale(self):
        """The truth, and the unit of an error."""
        quantile = self.question == "quantile"
        return (self.case.threshold, self.case.sd) if quantile else (self.case.probability,) * 2

    def runs(self, options):
        return histories(self.name, self.question, self.case, self.method, self.history_to, options)

    def statistics(self, runs):
        (truth, unit), estimates = self.scale, runs["estimate"]
        spread = Statistic.spread(estimates / (abs(truth) if self.cov_of_estimate else unit))
        found = [*(Statistic.mean(runs[name]) for name in ("calls", "iterations", "estimate")), spread]
        sampling = Statistic.mean(runs["cov"]) if "cov" in runs else None
        return [*found, Statistic.mean(np.abs(estimates - truth) / unit), sampling]

    def rows(self, options):
        runs, default = self.runs(options), default_runs(self.question, self.name, options)
        stated, first = (self.statistics(at_stop(runs, passes)) for passes in (2, 1))
        beside = self.statistics(default) if default else [None] * len(LABELS)
        longer = first[0].value > 1.1 * parse(self.printed.split()[0])[0]
        for label, printed, ours, early, other in zip(
            LABELS, self.printed.split(), stated, first, beside, strict=False
        ):
            yield row(label, printed, ours, other, why=self.explain(label, printed, ours, early, longer))

    def explain(self, label, printed, ours, early, longer):
        """Why a figure would differ from the paper's.

        ``early`` is ours at the first pass of the stopping rule. ``longer``: even that takes a tenth more calls.
        """
        (truth, unit), paper = self.scale, parse(printed)[0]
        if label == "mean sampling CoV":
            return "gamma is not that of the paper's runs (`qeak-gamma`)"
        if early.agrees(printed, 50):
            return f"at the first pass it is {early.like(printed)}, as printed"
        if label == "mean estimate":
            return (
                f"ours is off by {(ours.value - truth) / unit:+.2%}, and the paper's by {(paper - truth) / unit:+.2%}"
            )
        if label in ("CoV", "mean error"):
            side = "more" if ours.value < paper else "less"
            cause = "it also takes more calls" if longer and side == "more" else self.why_errors
            return f"ours is {side} accurate, with {early.like(printed)} at the first pass; {cause}"
        return f"{self.why}; at the first pass it is {early.like(printed)}"

    def seeds(self, options):
        stopped = at_stop(self.runs(options), self.method.passes)["stopped"]
        cut = f" ({np.sum(~stopped)} of them read at the budget of {self.method.max_calls} calls, short of their stop)"
        return f"{len(stopped)} seeds" + cut * (not stopped.all())

    def causes(self, variants, options, samples=200_000):
        """The calls and the error under changes of the settings. Each compiles anew, so a smoke run takes the first."""
        rows, study = [], f"{type(self.method).__name__}-causes"
        for name, changes in islice(variants.items(), 1 if options.quick else None):
            method = sized(replace(self.method, samples=samples, **changes), options)

            def run(key, method=method):
                found = ask(self.question, key, self.case, method)
                return figures(found) | {"first": [*found.history["calls"][stops(found.history, 1)], found.calls][0]}

            runs = stored_runs(study, f"{self.name} {name.partition(' (')[0]}", run, 10, options)
            errors = Statistic.mean(accuracy(self.question, self.case, runs)[0])
            calls = [Statistic.mean(runs[column]).like("") for column in ("calls", "first")]
            rows.append([name, f"{np.sum(runs['status'] == 0)}/{errors.seeds}", *calls, errors.like("%")])
        paper = dict(zip(LABELS, self.printed.split(), strict=False))
        note = f"The paper has {paper['calls']} calls and a mean error of {paper['mean error']}."
        header = ["variant", "converged", "calls", "calls to the first pass", "mean error"]
        return section(f"Changes of the settings: {self.name}, {samples:,} samples", rows, note, header)

    def figure(self, title, options):
        plane = len(self.case.problem.inputs) == 2
        axes = _figures.panels(2 + plane)
        if plane:
            name = f"{type(self.method).__name__} {self.name}"
            _figures.metamodel(axes[0], self.case, single_run(name, self.question, self.case, self.method, options))
        label = "(estimate - reference) / " + ("q_ref" if self.question == "quantile" else "reference")
        calls, errors = _figures.mean_histories(axes[plane:], self.runs(options), *self.scale, label)
        note = f"Histories: the mean over {self.seeds(options)}, and 2 standard deviations."
        if errors[-1] < 0.01:
            note += f" The mean error stays under 1% from {calls[errors >= 0.01].max(initial=0) + 1:.0f} calls."
        return _figures.picture(axes, title, "The surrogate of one run at its stop. " * plane + note, options)
