"""Get a sweep's trials run: `tune` for ordinary searches, `private` for a private one."""
