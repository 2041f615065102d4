"""The prior, the evidence and the bands. This package works with Jacobians, whichever engine computed them."""
