"""The domains of problems: boxes, plane shapes and given meshes, with their faces."""
