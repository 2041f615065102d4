"""The physics-informed networks of Park and Zhu, and their training."""
