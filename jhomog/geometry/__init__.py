"""Where a problem lives: the box, its faces, and series over it."""
