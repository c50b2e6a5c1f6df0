"""Potentials: what each is, and the ones that come with the package."""
