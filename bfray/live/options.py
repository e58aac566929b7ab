"""An allocator that bfray 0.2 pickled looks for its durations here, under this name."""

from bfray.live.deciding.options import Duration as Span

__all__ = ["Span"]
