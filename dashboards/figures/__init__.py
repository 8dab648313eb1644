"""Each figure is a function from a view to Plotly's plain `data` and `layout`.

The page embeds those as they are, and `dashboards.plots` wraps them for notebooks. A mark that stands for an
epoch of a trial has `[trial, epoch]` as its `customdata`, which is how the page knows what was clicked.
"""
