"""The base of everything that `--json` prints."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """A frozen pydantic model whose numbers are all finite."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


@contextmanager
def building_many() -> Iterator[None]:
    """Pauses the search for garbage cycles, which records never form.

    A year's looks are tens of thousands of records, and that search would visit them again and
    again while they are built, for a third of the time.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
