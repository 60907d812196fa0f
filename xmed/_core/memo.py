"""Keep what is costly to make, for as long as one piece of work lasts."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Made = TypeVar("_Made")


class Memo:
    """With a limit, only the `most` things that were last asked for are kept."""

    def __init__(self, most: int | None = None) -> None:
        self.most = most
        self.made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        if self.most == 0:
            return make()
        self.made[key] = found = self.made.pop(key) if key in self.made else make()
        if self.most and len(self.made) > self.most:
            del self.made[next(iter(self.made))]
        return found


NO_MEMO = Memo(0)
