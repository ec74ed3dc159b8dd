"""The best policy under uncertainty."""

from epiplume.io.loading import ModelLike


def optimise(model: ModelLike) -> None:
    """Choose the best policy under uncertainty."""
    raise NotImplementedError
