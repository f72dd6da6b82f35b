"""Lightning data modules for synthetic families and for tables."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import lightning
from torch.utils.data import DataLoader

from torch_gaussadv.common.seeding import seeded
from torch_gaussadv.data.episodes import Episodes
from torch_gaussadv.data.groups import Groups, repeated_episodes
from torch_gaussadv.tables import load_groups

from ..tasks.families import Family
from ..tasks.known_truths import Tasks

_LEAST_BATCHES = 10
_VALIDATION_EPISODES = 96
# Wide rows say more each.
_WIDE_VALIDATION_EPISODES = 24
# Validation keeps no gradients, so its batches can be this many times larger.
_VALIDATION_BATCH_FACTOR = 4
_TABLE_FOLDS = 4
# These keep the streams of different seeds, epochs and purposes apart.
_SEED_STRIDE = 100_003
_FAMILY_SEEDS = 1_000_000


class TaskDataModule(lightning.LightningDataModule):
    """Episodes from ``Tasks`` or ``Groups``. Few tasks are repeated, with fresh samples, to fill ten batches an epoch.

    Args:
        train, validation: different tasks.
        n_support: the sample counts at which the estimator is meant to be used; episodes cycle through them.
    """

    def __init__(
        self,
        train: Tasks | Groups,
        validation: Tasks | Groups,
        *,
        n_support: Sequence[int] = (5, 10, 20),
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not n_support or min(n_support) < 1 or not (len(train) and len(validation)):
            raise ValueError("training needs tasks to train and to validate on, and n_support of at least 1")
        self.train, self.validation = train, validation
        self.n_support = tuple(n_support)
        self.batch_size = batch_size
        self.seed = seed

    def _loader(self, current: Callable[[], Episodes], is_training: bool) -> DataLoader:
        """It samples positions, and takes each batch whole from the ``current`` episodes."""
        positions: Any = range(len(current()))
        size = self.batch_size * (1 if is_training else _VALIDATION_BATCH_FACTOR)
        return DataLoader(
            positions, size, shuffle=is_training, generator=seeded(self.seed), collate_fn=lambda x: current()[x]
        )

    def train_dataloader(self) -> DataLoader:
        # The episodes depend on the epoch alone, so that every process of a DDP run sees the same ones.
        @functools.lru_cache(maxsize=1)
        def make(epoch: int) -> Episodes:
            generator = seeded(_SEED_STRIDE * self.seed + epoch + 1)
            return repeated_episodes(self.train, _LEAST_BATCHES * self.batch_size, self.n_support, generator)

        return self._loader(lambda: make(self.trainer.current_epoch if self.trainer else 0), is_training=True)

    def val_dataloader(self) -> DataLoader:
        is_wide = isinstance(self.validation, Groups) and self.validation.is_wide
        count = _WIDE_VALIDATION_EPISODES if is_wide else _VALIDATION_EPISODES
        episodes = repeated_episodes(self.validation, count, self.n_support, seeded(_SEED_STRIDE * self.seed))
        return self._loader(lambda: episodes, is_training=False)


class FamilyDataModule(TaskDataModule):
    """Tasks drawn from a synthetic family."""

    def __init__(
        self,
        family: Family,
        *,
        n_train: int = 512,
        n_validation: int = 96,
        n_support: Sequence[int] = (30, 100, 300),
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        train = family.sample(n_train, _FAMILY_SEEDS + 3 * seed + 1)
        validation = family.sample(n_validation, _FAMILY_SEEDS + 3 * seed + 2)
        super().__init__(train, validation, n_support=n_support, batch_size=batch_size, seed=seed)


class TableDataModule(TaskDataModule):
    """A table of groups, with a quarter of them, or of the values of the ``holdout`` column, kept for validation."""

    def __init__(
        self,
        path: str,
        group: list[str],
        features: list[str],
        *,
        holdout: str | None = None,
        columns: list[str] | None = None,
        n_support: Sequence[int] = (5, 10, 20),
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        groups = load_groups(path, group, features, holdout=holdout, columns=columns).groups
        held = groups.folds(_TABLE_FOLDS, seed)[0]
        super().__init__(
            groups.select(~held), groups.select(held), n_support=n_support, batch_size=batch_size, seed=seed
        )
