"""A thousand problems in one call, on whatever device is there."""

import torch

from torch_gaussadv import Advice, Moments, TestAndOptimize
from torch_gaussadv.functional import kl_divergence

device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else torch.device("cpu")
generator = torch.Generator(device).manual_seed(0)
dim = 16
errors = torch.tensor([0.0, 0.1, 0.3, 3.0], device=device)

# Batch axes: (advice error, problem). The truth is N(0, I).
samples = torch.randn(4, 250, 60, dim, generator=generator, device=device)
offsets = torch.randn(4, 250, dim, generator=generator, device=device) * errors[:, None, None]
advice = Advice(offsets, torch.diag_embed(offsets.exp()))
truth = Advice(torch.zeros(dim, device=device))

with torch.inference_mode():
    moments = Moments.from_samples(samples)
    ours = kl_divergence(truth, TestAndOptimize()(moments, advice)).mean(-1)
    plain = kl_divergence(truth, (moments.mean, moments.covariance)).mean(-1)

for error, with_advice, without in zip(errors.tolist(), ours.tolist(), plain.tolist(), strict=True):
    print(f"advice error {error:.1f} on {device}: KL {with_advice:.3f} with advice, {without:.3f} without")
