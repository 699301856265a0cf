"""Screening, priors, error maps and checks."""
