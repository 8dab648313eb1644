"""What the tables say, worked out apart from how it is drawn."""
