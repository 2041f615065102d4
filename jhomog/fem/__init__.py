"""Meshes, assembly, solvers and sensitivities. This layer knows no prior."""
