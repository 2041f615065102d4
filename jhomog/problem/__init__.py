"""What is asked: the box, the boundary, the experiments and the form of the coefficient."""
