"""Reasons to make a run, beside the acquisition's."""
