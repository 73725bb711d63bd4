"""What stays on a device from one pass over a corpus to the next, as far as there is room."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakSet

import torch

from sgmm.compute.devices import resident_bytes

Value = TypeVar("Value")

_lock = threading.Lock()
_shelves: WeakSet["Shelf"] = WeakSet()


class Shelf:
    """Values with `nbytes`, each made when it is first wanted, and again if it could not be kept.

    All shelves share one budget. A shelf makes room by taking from the end of other shelves, never
    from its own, so a corpus that is too large keeps its first shards and streams the rest.
    What `is_costly` to make again is never taken.
    """

    def __init__(self, device: torch.device, is_costly: bool = False) -> None:
        self.device, self.is_costly, self.used = device, is_costly, 0
        self.values: dict[Hashable, Any] = {}
        self.nbytes = 0
        with _lock:
            _shelves.add(self)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with _lock:
            self.used = 1 + max(shelf.used for shelf in _shelves)
            if key in self.values:
                return self.values[key]
            self._make_room(0)  # The budget shrinks when the device runs out of memory.
        value: Any = make()
        with _lock:
            if key not in self.values and self._make_room(value.nbytes):
                self.values[key], self.nbytes = value, self.nbytes + value.nbytes
        return value

    def _make_room(self, nbytes: int) -> bool:
        shelves = [shelf for shelf in _shelves if shelf.device == self.device]
        excess = sum(shelf.nbytes for shelf in shelves) + nbytes - resident_bytes(self.device)
        for shelf in sorted(shelves, key=lambda shelf: shelf.used):
            may_give = not nbytes or (shelf is not self and not shelf.is_costly)
            while excess > 0 and may_give and shelf.values:
                freed = shelf.values.popitem()[1].nbytes
                shelf.nbytes, excess = shelf.nbytes - freed, excess - freed
        return excess <= 0
