"""The one active-learning loop, and the default method."""
