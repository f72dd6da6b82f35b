"""The codes in an ``Estimate``'s integer fields."""

import enum


class Outcome(enum.IntEnum):
    """What became of the advice: ``ACCEPTED``, ``REFINED`` or ``DISCARDED``. ``Estimate.outcome`` holds these codes."""

    ACCEPTED = 0
    """The advice itself is certified to be within ε of the truth."""
    REFINED = 1
    """The advice shaped the estimate, but is not certified itself."""
    DISCARDED = 2
    """The estimate is the empirical one, or next to it: the advice replaced under a tenth of the sampling noise."""


class Violation(enum.IntEnum):
    """Which assumption of the bounds the samples were found to break. ``Estimate.violation`` holds these codes."""

    NONE = 0
    """No check failed."""
    WRONG_SCALE = 1
    """The rows spread more, or less, than the mean module's known covariance says."""
    WRONG_SHAPE = 2
    """Their variances or correlations are not those of the known covariance."""
    SINGULAR = 3
    """The known covariance had to be repaired."""
    DEPENDENT_ROWS = 4
    """Rows depend on their neighbours, drift, or come in clusters or seasons."""
    REPEATED_ROWS = 5
    """More copies than the columns' rounding explains."""
    HEAVY_TAILS = 6
    """Heavy tails, or outliers."""
    NOT_GAUSSIAN = 7
    """Skewed rows, or light tails."""
    REUSED_ROWS = 8
    """The advice was made from some of these rows. Only ``estimate_groups`` can know."""


class Basis(enum.IntEnum):
    """What ``Estimate.interval`` and ``Estimate.p_value`` rest on. ``Estimate.basis`` holds one code per problem."""

    GAUSSIAN = 0
    """The t interval; and the χ² or F distribution of a Gaussian row's distance."""
    HELD_OUT_ROWS = 1
    """The t interval; and the distances of the group's own rows from fits that left them out."""
    CALIBRATION = 2
    """Ranks among the errors and the distances of the calibration's held-out groups."""
