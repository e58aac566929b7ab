"""A binary heap, which finds the best of many groups or arms without a pass over them.

The heap lives in two columns of a table that has other uses too. Row 0 has the entry with the
highest `priority`, and of equal ones that with the lowest number in `ranked`. Row n has the
children 2n + 1 and 2n + 2.
"""

from typing import Protocol, TypeVar

from bfray.bandit.rows import Table


class HeapEntry(Protocol):
    priority: float
    ranked: int


HeapRow = TypeVar("HeapRow", bound=HeapEntry)


def make_heap(heap: Table[HeapRow], size: int) -> None:
    """Put the entries of the first `size` rows into the heap's order."""
    for row in range(size // 2 - 1, -1, -1):
        _sink(heap, size, row, heap[row].priority, heap[row].ranked)


def replace_top(heap: Table[HeapRow], size: int, priority: float, ranked: int) -> None:
    """Put a new entry in place of the best one."""
    _sink(heap, size, 0, priority, ranked)


def remove_top(heap: Table[HeapRow], size: int) -> int:
    """Remove the best entry, and return the heap's new size."""
    last = heap[size - 1]
    replace_top(heap, size - 1, last.priority, last.ranked)
    return size - 1


def _sink(heap: Table[HeapRow], size: int, row: int, priority: float, ranked: int) -> None:
    """Write an entry at `row` or below it, and move the better ones up."""
    while 2 * row + 1 < size:
        child = 2 * row + 1
        if child + 1 < size and _beats(heap[child + 1], heap[child].priority, heap[child].ranked):
            child += 1
        if not _beats(heap[child], priority, ranked):
            break
        heap[row].priority = heap[child].priority
        heap[row].ranked = heap[child].ranked
        row = child
    heap[row].priority = priority
    heap[row].ranked = ranked


def _beats(entry: HeapEntry, priority: float, ranked: int) -> bool:
    return entry.priority > priority or (entry.priority == priority and entry.ranked < ranked)
