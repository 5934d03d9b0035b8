"""What the proof gives: an interval, where its width comes from, and what it rests on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from ..cellwise.integrals import Sampled

Certainty = Literal["proved", "sampled", "estimated"]


def weakest(certainties: Iterable[Certainty]) -> Certainty:
    """The certainty of a result that rests on all of these."""
    return max(certainties, key=get_args(Certainty).index)


class Flaw(NamedTuple):
    """An assumption of the proof that fails, so that no finite interval holds.

    Attributes:
        cells: (cell) Whether it is at fault, which refinement may cure.
        cause: What is wrong, and the cure; None if a warning has said that already.
    """

    cells: np.ndarray
    cause: str | None


@dataclass(frozen=True)
class Certificate:
    """An interval that holds an error's norm or a quantity, unless there is a flaw.

    Attributes:
        lower: Its lower end.
        upper: Its upper end.
        value: The best estimate of the number.
        shares: (cell) They add up to the squared ``upper`` of a norm, or to a half width.
        sampled: Why the proof has trusted some samples, if it has.
        flaw: The first assumption that fails, if any does.
        slack: For a norm, the most by which the pair's own error puts ``value`` off.
        rounding: The part of the width that is rounding.
    """

    lower: float
    upper: float
    value: float
    shares: np.ndarray
    sampled: Sampled
    flaw: Flaw | None
    slack: float = 0.0
    rounding: float = 0.0

    @property
    def certainty(self) -> Certainty:
        """What it rests on: "proved", unless the proof has trusted some samples."""
        return "sampled" if self.sampled else "proved"
