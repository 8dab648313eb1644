"""Kinds of problem, and the metrics that score them.

Commands that only read a sweep use this package, so it imports torch and NumPy inside functions alone.
"""
