"""What runs in Ray's workers. It is not in `tuner`, which a user's own tuner.py could shadow there."""
