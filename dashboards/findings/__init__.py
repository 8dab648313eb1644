"""Analyses of a sweep's tables, kept apart from how they are drawn."""
