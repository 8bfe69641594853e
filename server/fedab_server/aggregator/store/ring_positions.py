"""Who sits where on an arm's ring, in pages, so that work on an arc reads only its own."""

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from fedab_common.secagg.ring import Indexes
from fedab_server.aggregator.store.schema import seats

SEAT = np.dtype([("device", "<i4"), ("shared", "?"), ("survivor", "?")])
Seats = NDArray[np.void]
_PAGE = 4096


def save(connection: Connection, wave: int, arm: int, ring: Seats) -> None:
    connection.execute(seats.delete().where(seats.c.wave == wave, seats.c.arm == arm))
    pages = [
        {"wave": wave, "arm": arm, "page": page, "body": ring[at : at + _PAGE].tobytes()}
        for page, at in enumerate(range(0, len(ring), _PAGE))
    ]
    connection.execute(seats.insert(), pages)


def load(connection: Connection, wave: int, arm: int, positions: Indexes | None = None) -> Seats:
    """The seats at the given positions, or all of them."""
    query = select(seats.c.body).where(seats.c.wave == wave, seats.c.arm == arm)
    index: Indexes | slice = slice(None)
    if positions is not None:
        pages, page_of = np.unique(positions // _PAGE, return_inverse=True)
        query = query.where(seats.c.page.in_(pages.tolist()))
        index = page_of * _PAGE + positions % _PAGE
    body = b"".join(connection.scalars(query.order_by(seats.c.page)))
    return np.frombuffer(body, SEAT)[index].copy()
