"""What privacy was spent, and the statement of it."""
