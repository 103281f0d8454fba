import pytest

from cqest import LimitError
from cqest.runtime.control import Control

MIB = 1 << 20


def test_what_is_held_adds_up_and_a_refusal_books_nothing():
    control = Control(memory=10 * MIB)
    first, second = control.hold(4 * MIB, "one"), control.hold(4 * MIB, "two")
    for attempt in (control.hold, control.reserve):
        with pytest.raises(LimitError, match="three needs about 4 MiB beside the 8 MiB in use"):
            attempt(4 * MIB, "three")
    with pytest.raises(LimitError, match="two needs"):
        second.resize(7 * MIB)
    assert control.free == 2 * MIB
    first.close()
    second.resize(7 * MIB)
    del second
    assert control.free == 10 * MIB


def test_threads_lose_no_booking():
    control = Control(threads=4)
    accounts = control.map(lambda size: [control.hold(size, "part") for _ in range(2000)], range(1, 5))
    assert control.ledger.held == 2000 * 10
    del accounts
    assert control.ledger.held == 0
