"""The estimator as a layer inside a plain training loop."""

import torch

from torch_gaussadv import TestAndOptimizeMean

torch.manual_seed(0)
dim, n_features, n_samples = 50, 4, 10
hidden_map = 0.3 * torch.randn(n_features, dim)
predictor = torch.nn.Linear(n_features, dim)
estimator = TestAndOptimizeMean()
optimizer = torch.optim.Adam(predictor.parameters(), lr=0.02)

for _ in range(150):
    features = torch.randn(64, n_features)
    truth = features @ hidden_map
    samples = truth[:, None] + torch.randn(64, n_samples, dim)
    advice = predictor(features)
    error = (estimator(samples, advice).mean - truth).square().sum(-1).mean()
    # The estimator ignores advice that is far off, and then passes no gradient; a little direct loss covers that.
    loss = error + 0.03 * (advice - truth).abs().sum(-1).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

print(f"squared error from {n_samples} samples: {error.item():.3f} with advice, {dim / n_samples:.3f} without")
