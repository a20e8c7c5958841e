"""Progress as log lines, which stay readable when several workers share a terminal or a log file."""

import logging
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

logger = logging.getLogger(__name__)
Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 10.0


def track(items: Sequence[Item], label: str, *, open_ended: bool = False) -> Iterator[Item]:
    """Yield the items, and log how far the loop has come whenever it has been quiet for long."""
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > SECONDS_BETWEEN_LINES:
            logger.info("%s: %s", label, f"{done} done" if open_ended else f"{done / len(items):.0%}")
            last = time.monotonic()
        yield item
