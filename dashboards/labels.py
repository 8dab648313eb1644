"""How columns are labelled, and how their values are formatted."""

import html
from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    """A column of the tables, such as a metric or a setting."""

    name: str
    label: str  # short, for a heading or a hover label: "σ"
    title: str  # in full, for an axis: "Noise multiplier σ"
    share: bool = False  # whether it is shown as a percentage
    log: bool = False  # whether its values may be far enough apart to need a log axis
    decimals: int = 4

    @property
    def format(self) -> str:
        """In the part of the format language that Python and Plotly share."""
        if self.name == "epsilon":
            return ".4g"  # the digits that it has been rounded up to
        return ".1%" if self.share else f".{self.decimals}f"

    def text(self, value: float) -> str:
        return format(value, self.format)

    def range(self, low: float, high: float) -> str:
        return f"{self.text(low)} to {self.text(high)}"

    def difference(self, size: float) -> str:
        return f"{size * 100:.1f} points" if self.share else self.text(size)

    def hover(self, axis: str) -> str:
        """A line of a Plotly hover label, with the value on the axis "x" or "y"."""
        return f"{self.label} %{{{axis}:{self.format.replace('g', '~g')}}}"


def escaped(text: str) -> str:
    """Escape users' text for a Plotly label, which would obey tags, `%{fields}` and `$TeX$`."""
    return html.escape(text, quote=False).replace("%", "&#37;").replace("$", "&#36;")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
