"""Ask about just the files or rows that an earlier noisy count chose."""

from collections.abc import Sequence

from trainables.accounting.releases import Price
from trainables.survey.questions import Answers, Histogram, Outline, Reading


class Narrowed:
    """A purse that adds the keys of `choice` to every reading."""

    def __init__(self, purse: Answers, choice: Reading) -> None:
        self._purse, self._choice = purse, choice

    @property
    def outline(self) -> Outline:
        return self._purse.outline

    @property
    def budget(self) -> Price:
        return self._purse.budget

    def counts(self, what: str, histograms: Sequence[Histogram], mu: float) -> list[list[int]]:
        return self._purse.counts(what, [each | self._choice for each in histograms], mu)

    def common(self, what: str, readings: Sequence[Reading], price: Price) -> list[dict[str, int]]:
        return self._purse.common(what, [each | self._choice for each in readings], price)
