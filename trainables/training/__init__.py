"""The paper's Algorithm 1, the trainer around it, and one whole run."""
