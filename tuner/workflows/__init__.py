"""What each command does: run a sweep, plan one, train a config, calculate ε."""
