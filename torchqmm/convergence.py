"""The warning that every iteration gives if it stops short."""


class ConvergenceWarning(UserWarning):
    """A result may be less accurate than was asked for."""
