"""A sweep as tables and a front."""
