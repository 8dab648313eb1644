# Run make_shapes.py first, to draw the pictures.
name: shapes
dataset: {path: shapes}
features: scattering # fixed features in front of a linear model, computed once and cached
trials: 16
