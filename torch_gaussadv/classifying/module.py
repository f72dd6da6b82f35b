"""The classifier as a module. It holds no state."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from ..common.tensors import full_precision
from .classes import Classes
from .fit import fit_classes
from .read import read_inputs


class FewShotClassifier(nn.Module):
    """Logits for queries, from a few labelled rows of each class and advice about the classes' means.

    It is batched over episodes, and differentiable in the rows, the advice and the queries. See docs/classifying.md.
    """

    @full_precision
    def fit(self, rows: Any, labels: Any, advice: Any = None, *, n_classes: int | None = None) -> Classes:
        """The fitted classes, to ask for ``logits`` and ``p_value``.

        An advised covariance is averaged over the classes. A calibration that was learned without advice is called
        without it: ``calibration()``.

        Args:
            rows: (..., n, d), of all classes and in any order.
            labels: (..., n), from 0. A row with the label −1 is padding, and is not read.
            advice: a mean for each class, (..., C, d), or ``Advice`` with such means. A row of NaN gives its class
                none. A covariance is read only if a ``Calibration`` has passed it.
            n_classes: C. By default the advice says it, or else the largest label.
        """
        inputs = read_inputs(rows, labels, advice, n_classes)
        classes = fit_classes(inputs.support, inputs.earlier)
        return replace(classes, columns=inputs.columns, dtype=inputs.dtype)

    def forward(
        self, rows: Any, labels: Any, queries: Any, advice: Any = None, *, n_classes: int | None = None
    ) -> Tensor:
        """The logits (..., m, C) of ``queries`` (..., m, d). They are −∞ for a class with neither rows nor advice."""
        return self.fit(rows, labels, advice, n_classes=n_classes).logits(queries)
