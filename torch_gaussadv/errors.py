"""The library's own warnings and errors. Other bad input raises ``ValueError`` or ``TypeError``."""


class GaussAdvWarning(UserWarning):
    """Base class of every warning of this library."""


class ModelMismatchWarning(GaussAdvWarning):
    """The samples clearly break an assumption of the certificate."""


class ConvergenceWarning(GaussAdvWarning):
    """An iterative solver stopped short of its tolerance."""


class SampleCountError(ValueError):
    """An algorithm needs ``needed`` samples and may not have that many."""

    def __init__(self, message: str, needed: int = 0) -> None:
        super().__init__(message)
        self.needed = needed
