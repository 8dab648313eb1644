"""Sweep files: reading and checking them, the spaces that they describe, and the bundled presets."""
