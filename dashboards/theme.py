"""Colours and shapes, for figures and for the page around them."""

from typing import Any, NamedTuple

FONT = '-apple-system, BlinkMacSystemFont, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif'
GREY = "#868e99"  # legible on both backgrounds
ALARM = "#d55e00"


class Look(NamedTuple):
    colour: str
    symbol: str
    glyph: str  # the symbol, for text
    scale: float = 1.0  # evens out how large the symbols look

    def faded(self, opacity: float) -> str:
        red, green, blue = bytes.fromhex(self.colour[1:])
        return f"rgba({red},{green},{blue},{opacity})"


# Okabe and Ito's palette, which colour-blind readers can tell apart.
LOOKS = {
    "dpsgd": Look("#0072b2", "circle", "●"),
    "d2p": Look("#e69f00", "square", "■", 0.9),
    "dp2": Look("#009e73", "triangle-up", "▲", 1.3),
    "d2p2": Look("#cc79a7", "diamond", "◆", 0.95),
    "sgd": Look(GREY, "cross", "✚"),
}

PALETTES = {
    "light": {"card": "#ffffff", "ink": "#1b2028", "muted": "#5b6472", "line": "#e3e6eb"},
    "dark": {"card": "#191d24", "ink": "#e8ebf0", "muted": "#9ca5b3", "line": "#2d333d"},
}
_DASHES = ("dash", "dot", "dashdot", "longdash", "longdashdot")


def marker(method: str, size: float, **options: Any) -> dict[str, Any]:
    look = LOOKS[method]
    return {"color": look.colour, "symbol": look.symbol, "size": size * look.scale, **options}


def dash(position: int) -> str:
    """Colour means method, so overlaid sweeps are told apart by their lines."""
    return _DASHES[position % len(_DASHES)]


def template(scheme: str) -> dict[str, Any]:
    """The Plotly template of the light or the dark scheme. What has no colour is drawn in its ink."""
    card, ink, muted, line = PALETTES[scheme].values()
    axis = {
        "gridcolor": line,
        "linecolor": line,
        "zeroline": False,
        "automargin": True,
        "ticklabelstandoff": 6,
        "title": {"standoff": 10, "font": {"size": 12.5}},
    }
    legend = {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "tracegroupgap": 0}
    layout = {
        "colorway": [ink],
        "paper_bgcolor": card,
        "plot_bgcolor": card,
        "font": {"family": FONT, "size": 12, "color": muted},
        # Room for the usual labels: Plotly draws a figure again each time that it widens a margin.
        "margin": {"l": 68, "r": 14, "t": 44, "b": 54},
        "xaxis": axis,
        "yaxis": axis,
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": card, "bordercolor": muted, "font": {"family": FONT, "color": ink}},
        "legend": legend | {"font": {"color": ink}},
        "shapedefaults": {"line": {"color": ink}},
        "annotationdefaults": {"showarrow": False},
    }
    return {"layout": layout}
