"""Meshes, assembly, solvers and sensitivities. Nothing in this package depends on the prior."""
