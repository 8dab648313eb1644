"""Which config to try next, and when to stop one. No Ray, no files: trials in, points of the space out."""
