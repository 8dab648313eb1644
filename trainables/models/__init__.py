"""Build a model, score it, save it, and predict with it."""
