"""What is asked: the boundary, the experiments, the form of the coefficient and the other unknowns."""
