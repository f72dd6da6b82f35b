"""A user's network of means as a predictor."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_gaussadv.common.tensors import are_integers
from torch_gaussadv.data.pooling import POOLED_RANK
from torch_gaussadv.gaussians.low_rank import WIDEST_DENSE

from .calling import has_embedding, on_integers
from .networks import Predictor, tanh_layers

_HIDDEN = 64


class WithUncertainty(Predictor):
    """Any ``network`` from features (..., p) to a tensor of means (..., d), with an uncertainty and a covariance.

    Training scales the network's inputs and outputs, so neither needs units near 1. The covariance is the tasks' pooled
    one. The uncertainty follows the features, and has the size of the errors on the validation tasks.

    A network with an ``nn.Embedding`` or ``nn.EmbeddingBag`` gets the features as they are, and the uncertainty follows
    its outputs.

    Args:
        n_features, dim: p and d.
        standardize: ``False`` for a network that works in the data's own units already, such as a pretrained one.
    """

    def __init__(self, network: nn.Module, n_features: int, dim: int, *, standardize: bool = True) -> None:
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be a torch.nn.Module, not {type(network).__name__}")
        super().__init__(n_features, dim, 0, "low_rank" if dim > WIDEST_DENSE else "full", POOLED_RANK)
        self.network = network
        self.standardize = standardize
        self._takes_ids = has_embedding(network)
        n_inputs = dim if self._takes_ids else n_features
        # Only the uncertainty reads these layers, and only their last is trained.
        self.body = tanh_layers(n_inputs, [_HIDDEN], seed=0).requires_grad_(False)
        self.width = n_inputs + _HIDDEN
        # Of the covariance, only the overall scale is trained: a pooled shape needs no gradients, and could overfit.
        del self.output
        self.log_scale = nn.Parameter(torch.zeros(1))
        self.set_uncertainty(0)
        if (reference := next((x for x in network.parameters() if x.is_floating_point()), None)) is not None:
            self.to(reference.device, torch.promote_types(reference.dtype, torch.float32))

    def _outputs(self, features: Tensor) -> tuple[Tensor, Tensor]:
        dtype = self.log_scale.dtype
        standardized = self.standardized(features).to(dtype)
        numbers = standardized if self.standardize and not self._takes_ids else features.to(dtype)
        means = on_integers(self.network, features.long(), numbers) if are_integers(features) else self.network(numbers)
        shape = (*features.shape[:-1], len(self.centre))
        if not isinstance(means, Tensor) or means.shape != shape:
            found = f"shape {tuple(means.shape)}" if isinstance(means, Tensor) else f"a {type(means).__name__}"
            raise ValueError(f"the network must return a tensor of means with shape {shape}, not {found}")
        return means, self.body(means.detach().to(dtype) if self._takes_ids else standardized)

    def _mean(self, outputs: Tensor) -> Tensor:
        return super()._mean(outputs) if self.standardize else outputs.to(self.centre.dtype)

    def _for_covariance(self, outputs: Tensor) -> Tensor:
        assert self.head is not None
        return pad(self.log_scale, (0, self.head.n_outputs - 1))
