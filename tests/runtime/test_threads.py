import threading

import pytest

from cqest.runtime.control import Control


def test_results_keep_their_order_also_when_tasks_map_again():
    control = Control(threads=3)
    assert control.map(lambda n: sum(control.map(abs, range(-n, 0))), range(6)) == [0, 1, 3, 6, 10, 15]


def test_the_first_error_is_raised_once_no_task_runs():
    both, second_failed, ended = threading.Barrier(2, timeout=30), threading.Event(), []

    def task(n):
        both.wait()
        if n:
            second_failed.set()
        second_failed.wait()
        ended.append(n)
        raise ValueError(n)

    with pytest.raises(ValueError, match="0"):
        Control(threads=2).map(task, [0, 1])
    assert sorted(ended) == [0, 1]


def test_ctrl_c_stops_the_helpers():
    control, both, caller = (
        Control(30, threads=2),
        threading.Barrier(2, timeout=30),
        threading.current_thread(),
    )

    def task(_):
        both.wait()
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        while True:
            control.check()

    with pytest.raises(KeyboardInterrupt):
        control.map(task, [0, 1])
    assert control.cancelled and control.remaining > 0
