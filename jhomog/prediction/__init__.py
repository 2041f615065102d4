"""Forward solves and synthetic readings, for media that are known or have been learned."""
