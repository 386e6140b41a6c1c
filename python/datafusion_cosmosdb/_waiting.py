"""Waits for the native module's tasks, with their warnings, their progress and Ctrl-C."""

from __future__ import annotations

import atexit
import contextlib
import inspect
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent import futures
from datetime import timedelta
from typing import Any, TypeVar

from ._errors import CosmosWarning, Error
from ._native import Session, Task, Tracker

T = TypeVar("T")

# Python handles signals only between two waits.
WAIT_STEP = timedelta(milliseconds=100)
WAIT_FOR_WRITES = timedelta(seconds=4)
SECONDS_BEFORE_PROGRESS = 1.0
SECONDS_BETWEEN_UPDATES = 0.25

_is_exiting = False
# The calls that are waiting, and the streams that are open, on threads other than the main one.
_on_other_threads: set[object] = set()


class Waiter:
    """Waits for the tasks of one call. In a notebook, it shows their progress until it exits."""

    def __init__(self, tracker: Tracker, session: Session | None = None) -> None:
        """If a `session` is given, closing it ends the wait."""
        self.tracker = tracker
        self._session = session
        self.rows = 0
        self._started = time.monotonic()
        self._next_update = self._started + SECONDS_BEFORE_PROGRESS
        self._line: Any = None

    def __enter__(self) -> Waiter:
        return self

    def __exit__(self, *_: object) -> None:
        _on_other_threads.discard(self)
        if self._line is not None:
            self._line.update({"text/plain": ""}, raw=True)

    def wait(self, task: Task[T]) -> T:
        """Returns the task's value. Any exception meanwhile, such as Ctrl-C, cancels the task."""
        if threading.current_thread() is not threading.main_thread():
            _on_other_threads.add(self)
        try:
            while True:
                if _is_exiting and self in _on_other_threads:
                    raise Error("Python is exiting")
                if self._session is not None:
                    self._session.check_open()
                outcome = task.wait(WAIT_STEP)
                self._issue_warnings()
                self._show_progress()
                if outcome is not None:
                    return outcome[0]
        except BaseException as error:
            task.cancel()
            if isinstance(error, KeyboardInterrupt) and self._session is not None:
                with contextlib.suppress(Error):
                    self._session.wait_for_writes(self.tracker).wait(WAIT_FOR_WRITES)
            # A warning may explain the failure, but must not take its place.
            with contextlib.suppress(CosmosWarning):
                self._issue_warnings()
            raise

    def _issue_warnings(self) -> None:
        for message in self.tracker.take_warnings():
            warn(message)

    def _show_progress(self) -> None:
        now = time.monotonic()
        if now < self._next_update or not _is_in_notebook():
            return
        from IPython.display import display

        self._next_update = now + SECONDS_BETWEEN_UPDATES
        elapsed = timedelta(seconds=now - self._started)
        text = {"text/plain": self.tracker.progress_line(self.rows, elapsed)}
        if self._line is None:
            self._line = display(text, raw=True, display_id=True)
        else:
            self._line.update(text, raw=True)


def call_for_native_thread(function: Callable[[], T]) -> T:
    """Calls a slow function on a thread of Python's, and stops waiting for it if Python exits."""
    outcome: futures.Future[T] = futures.Future()

    def call() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    _on_other_threads.add(outcome)
    try:
        threading.Thread(target=call, daemon=True).start()
        while not futures.wait([outcome], WAIT_STEP.total_seconds()).done:
            if _is_exiting:
                raise Error("Python is exiting")
        return outcome.result()
    finally:
        _on_other_threads.discard(outcome)


@atexit.register
def _end_other_threads_waits() -> None:
    """A native thread may be reading ahead or signing in. It would crash if it came back later."""
    global _is_exiting
    _is_exiting = True
    for _ in range(5):
        if _on_other_threads:
            time.sleep(2 * WAIT_STEP.total_seconds())


def _is_in_notebook() -> bool:
    """Whether this thread runs the cells of a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return (
        ipython is not None
        and hasattr(ipython.get_ipython(), "kernel")
        and threading.current_thread() is threading.main_thread()
    )


def warn(message: str) -> None:
    """Issues a warning at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CosmosWarning, stacklevel=level)
