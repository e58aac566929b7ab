"""Drawing figures as images, in a process of its own.

vl-convert holds Python's global lock while it draws. In the driver it would hold up the tables and
the rest of the report for seconds.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import vl_convert

from bfray.common.processes import start_module
from bfray.common.text import cut

Spec = dict[str, Any]

_PNG_SCALE = 2


class Drawing(NamedTuple):
    images: dict[str, bytes]  # by suffix
    failure: str | None = None  # the cause, if an image is missing


def draw(spec: Spec) -> Drawing:
    images = {}
    try:
        image = vl_convert.vegalite_to_svg(_without_invisible_marks(spec), allowed_base_urls=[])
        images["svg"] = image.encode()
        images["png"] = vl_convert.svg_to_png(image, scale=_PNG_SCALE)
    except BaseException as error:  # a panic in Rust is no Exception
        return Drawing(images, cut(" ".join(str(error).split()), 200))
    return Drawing(images)


def _without_invisible_marks(spec: Spec) -> Spec:
    """Those are there for tooltips alone. A chart with panels has its layers in an inner `spec`."""
    if "spec" in spec:
        return spec | {"spec": _without_invisible_marks(spec["spec"])}
    return spec | {"layer": [each for each in spec["layer"] if each["mark"].get("opacity") != 0]}


@contextmanager
def drawing_process() -> Iterator[Callable[[Spec], Future[Drawing]]]:
    """Yield a function that starts to draw a figure. Take the results before leaving."""
    pipe = subprocess.PIPE
    child = start_module(__name__, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)

    def ask(spec: Spec) -> Drawing:
        assert child.stdin
        assert child.stdout
        try:
            pickle.dump(spec, child.stdin)
            child.stdin.flush()
            return Drawing(*pickle.load(child.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            return Drawing({}, "the drawing process ended early")

    thread = ThreadPoolExecutor(1)
    try:
        yield lambda spec: thread.submit(ask, spec)
    finally:
        child.kill()
        thread.shutdown()
        with suppress(OSError), child:
            pass  # closes the pipes and reaps the process


def _serve() -> None:
    """It ends when its input does, so it cannot outlive the driver."""
    with os.fdopen(os.dup(1), "wb") as answers, suppress(EOFError):
        os.dup2(2, 1)  # whatever the library prints is no answer
        while True:
            pickle.dump(tuple(draw(pickle.load(sys.stdin.buffer))), answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
