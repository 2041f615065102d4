"""The warnings of a fit. Each check reads a FittedModel, changes nothing, and says what to do about what it finds."""
