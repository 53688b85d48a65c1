"""What a study found out about the model's output, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_COARSE = 1e-4  # of the level: a finer resolution is that of any printed number, and not worth a remark
_MISMATCH = 0.03  # less is what curvature alone can cause


def remarks(details: Mapping[str, Any], labels: list[str], levels: Any) -> Iterator[str]:
    """``labels`` and ``levels`` are those of the one output, or of each mode."""
    if "noise" in details:
        names = "noise", "resolution", "stand_in", "is_flag", "has_jump"
        for row in zip(labels, np.ravel(levels), *(np.ravel(details[name]) for name in names), strict=True):
            yield from _about_one(*row)
    if np.isfinite(needed := float(details.get("calls_needed", np.nan))):
        yield f"Against this noise the tolerance would take about {float(f'{needed:.2g}'):.0f} calls in all."
    if (mismatch := float(details.get("gradient_error", 0))) > _MISMATCH:
        yield f"Over a short step, the gradients and the values disagree by {mismatch:.0%}."
    if (calls := int(details.get("correction_calls", 0))) and "agrees" not in details:  # `verify` gives its own answer
        yield (
            f"The answer is a corrected one, by importance sampling with {calls} runs of the model. "
            f"The surrogate alone gives {float(details['uncorrected_estimate']):.6g}."
        )
    if "agrees" in details:
        verdict, before = "agree" if details["agrees"] else "do not agree", float(details["unverified_estimate"])
        yield f"{int(details['verification_calls'])} fresh runs {verdict} with the study's estimate of {before:.6g}."


def _about_one(
    label: str, level: float, noise: float, resolution: float, sentinel: float, is_flag: bool, has_jump: bool
) -> Iterator[str]:
    if resolution > _COARSE * abs(level):
        yield f"{label} comes in steps of {resolution:.3g}. The answer is for it as returned, and a tie is safe."
    if noise > resolution:
        yield f"{label} has numerical noise with an sd of about {noise:.2g}. The answer is for the smooth model."
    if np.isfinite(sentinel):
        yield f"{label} is {sentinel:.6g} in some runs. That is taken as a stand-in, which shows only the run's side."
    if is_flag:
        yield f"{label} takes only two values. Return a margin that keeps varying, and far fewer runs will do."
    if has_jump:
        yield f"{label} jumps, so the surrogate has a regime on each side."
