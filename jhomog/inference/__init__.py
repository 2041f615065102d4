"""Prior, evidence and bands. This layer knows Jacobians, not where they came from."""
