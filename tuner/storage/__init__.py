"""A sweep's folder, and the formats of its files."""
