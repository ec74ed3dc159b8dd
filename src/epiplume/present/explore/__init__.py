"""A live page for a model."""

from epiplume.io.loading import ModelLike


def explore(model: ModelLike) -> None:
    """Open a live page, with a slider for each parameter."""
    raise NotImplementedError
