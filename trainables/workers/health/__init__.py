"""Checks that a machine can train privately, and rightly. They use only made-up rows."""
