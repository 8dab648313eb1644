"""Small parts that every layer uses. They know nothing of privacy."""
