"""Known and learned media: forward solves and synthetic readings."""
