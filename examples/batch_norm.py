"""Adapt BatchNorm's statistics at test time from a few images, with those of the training images as advice.

The peer mixes the two in a fixed proportion (Schneider et al., 2020). It gets the proportion that is best on the very
images that are scored. The handwritten digits come with scikit-learn; their corruptions are simulated.
"""

import functools
from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_gaussadv import Advice, TestAndOptimize

# From the activations (batches, images, channels, pixels) to a mean and a variance (batches, channels).
Rule = Callable[["AdaptiveNorm", Tensor], tuple[Tensor, Tensor]]

N_TRAINING = 1000
BATCH_SIZES = (1, 2, 4, 16)
# For how many images the peer counts the training statistics.
PRIOR_SIZES = (0, 0.25, 1, 2, 4, 16)
CORRUPTIONS = {
    "clean": lambda x: x,
    "noise": lambda x: x + 0.25 * torch.randn_like(x),
    "dark": lambda x: 0.4 * x,
    "fog": lambda x: 0.7 * x + 0.3,
    "blur": lambda x: (x + 2 * nn.functional.avg_pool2d(x, 3, 1, 1)) / 3,
}
ESTIMATOR = TestAndOptimize(method="diagonal", validate=False)


def describe(activations: Tensor) -> Tensor:
    """A row for each image: its channels' means, and their log variances. Images are independent; pixels are not."""
    variances, means = torch.var_mean(activations, -1, correction=0)
    return torch.cat([means, (variances + 1e-5).log()], -1)


class AdaptiveNorm(nn.BatchNorm2d):
    """With a ``rule``, each run of ``batch_size`` images is normalized by statistics of its own."""

    rule: Rule | None = None
    batch_size = 1

    def remember(self, x: Tensor) -> None:
        """From the training images."""
        rows = describe(x.flatten(2))
        self.advice = Advice(rows.mean(0), rows.var(0))
        self.within = x.flatten(2).var(-1, correction=0).mean(0)

    def forward(self, x: Tensor) -> Tensor:
        if self.rule is None:
            return super().forward(x)
        batches = x.flatten(2).unflatten(0, (-1, self.batch_size))
        mean, variance = (part[:, None, :, None] for part in self.rule(self, batches))
        normalized = (batches - mean) / (variance + self.eps).sqrt()
        return (normalized * self.weight[:, None] + self.bias[:, None]).view_as(x)


def advised(norm: AdaptiveNorm, batches: Tensor) -> tuple[Tensor, Tensor]:
    """A channel's variance is that within the images, plus that between their means."""
    estimate = ESTIMATOR.optimize(describe(batches), norm.advice)
    means, _ = estimate.mean.chunk(2, -1)
    _, growth = (estimate.mean - norm.advice.mean).chunk(2, -1)
    between, _ = estimate.covariance.variance.chunk(2, -1)
    return means, norm.within * growth.exp() + between


def mixed(prior_size: float, norm: AdaptiveNorm, batches: Tensor) -> tuple[Tensor, Tensor]:
    share = norm.batch_size / (norm.batch_size + prior_size)
    variance, mean = torch.var_mean(batches, (1, 3), correction=0)
    return norm.running_mean.lerp(mean, share), norm.running_var.lerp(variance, share)


def trained(images: Tensor, labels: Tensor, steps: int = 300) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after, stride in ((1, 16, 1), (16, 32, 2), (32, 64, 1)):
        layers += [nn.Conv2d(before, after, 3, stride, 1), AdaptiveNorm(after), nn.ReLU()]
    network = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in torch.randint(len(images), (steps, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images[batch]), labels[batch]).backward()
        optimizer.step()
        schedule.step()
    for layer in network.eval().requires_grad_(False):
        if isinstance(layer, AdaptiveNorm):
            layer.remember(images)
        images = layer(images)
    return network


def main() -> None:
    torch.manual_seed(0)
    pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(digits))
    images, labels = pixels[order].float().view(-1, 1, 8, 8) / 16, digits[order]
    network = trained(images[:N_TRAINING], labels[:N_TRAINING])
    scored = slice(N_TRAINING, len(labels) - (len(labels) - N_TRAINING) % max(BATCH_SIZES))
    corrupted = [corrupt(images[scored]) for corrupt in CORRUPTIONS.values()]

    def accuracies(rule: Rule | None, batch_size: int = 1) -> Tensor:
        for layer in network:
            if isinstance(layer, AdaptiveNorm):
                layer.rule, layer.batch_size = rule, batch_size
        return torch.stack([100 * (network(x).argmax(-1) == labels[scored]).float().mean() for x in corrupted])

    def show(name: str, figures: Tensor) -> None:
        print(f"{name:<24}", *(f"{x:7.1f}" for x in (*figures, figures.mean())))

    print(f"{'accuracy, %':<24}", *(f"{name:>7}" for name in (*CORRUPTIONS, "average")))
    show("not adapted", accuracies(None))
    for size in BATCH_SIZES:
        mixes = (accuracies(functools.partial(mixed, prior_size), size) for prior_size in PRIOR_SIZES)
        show(f"from {size:>2}, the best mix", max(mixes, key=torch.mean))
        show(f"from {size:>2}, with advice", accuracies(advised, size))


if __name__ == "__main__":
    main()
