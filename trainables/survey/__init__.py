"""Learn n, the classes and the encoding of a fit's rows from noisy counts alone.

This package decides what to ask. It never sees a row, and cannot import the code that does.
"""
