"""A worker's warnings go to the driver, which shows each once however many workers meet it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _Collector(logging.Handler):
    def __init__(self, messages: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._messages = messages

    def emit(self, record: logging.LogRecord) -> None:
        self._messages.append(record.getMessage())


@contextmanager
def collecting_warnings(messages: list[str], logger_name: str = "bfray.plugins") -> Iterator[None]:
    logger = logging.getLogger(logger_name)
    collector = _Collector(messages)
    logger.addHandler(collector)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(collector)
        logger.propagate = True
