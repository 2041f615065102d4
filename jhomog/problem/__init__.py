"""The statement of a problem: its experiments and boundaries, the form of A, and the other unknowns."""
