"""The stages of a recipe, and the loop on the host that runs them with progress reports and checkpoints."""
