"""Prior, evidence, bands and warnings. This layer knows Jacobians, not where they came from."""
