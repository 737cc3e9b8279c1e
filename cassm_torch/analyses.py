"""What the estimator says about a recording beyond its posterior."""


class Analyses:
    """A base of `CASSM`."""
