"""Mesh solvers, and the engine that fits through them."""
