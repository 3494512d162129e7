"""Threads follow the size of the work and the idle cores, and the user's setting comes back."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psutil
import pytest
import threadpoolctl

import tnexci as tn
from tnexci.ctm import contractions
from tnexci.support import limits, threads

LARGE = 2000**2


@pytest.fixture
def machine(monkeypatch):
    """Eight cores, of which others keep `busy` ones busy, and a library set to six threads."""
    state = SimpleNamespace(threads=6, busy=0.0, spent=0.0)
    seconds = itertools.count()

    def cpu_times(percpu):
        state.spent += state.busy
        return [SimpleNamespace(user=state.spent / 8, system=0.0)] * 8

    def load():
        return measured()._replace(clock=next(seconds) - 1e9)

    measured = threads._load
    pool = threads.Pool(lambda: state.threads, lambda count: setattr(state, "threads", count))
    monkeypatch.setattr(threads, "_engines", {"made up": pool})
    monkeypatch.setattr(threads, "_blas", lambda _: {})
    monkeypatch.setattr(threads, "_control", threads._Control())
    monkeypatch.setattr(threads, "_load", load)
    monkeypatch.setattr(threads, "time", SimpleNamespace(monotonic=float, process_time=float))
    monkeypatch.setattr(psutil, "cpu_times", cpu_times)
    monkeypatch.setattr(limits, "usable_cores", lambda: list(range(8)))
    monkeypatch.setattr(limits, "core_count", lambda: 8)
    return state


@pytest.mark.parametrize(
    ("elements", "busy", "quota", "expected"),
    [
        (324**2, 0, 8, 1),
        (576**2, 0, 8, 4),
        (LARGE, 0, 8, 6),
        (LARGE, 2.1, 8, 6),
        (LARGE, 5, 8, 3),
        (LARGE, 8, 8, 1),
        (LARGE, 0, 2, 2),
    ],
)
def test_the_size_the_load_the_quota_and_the_user_each_set_a_limit(
    elements, busy, quota, expected, machine, monkeypatch
):
    machine.busy = busy
    monkeypatch.setattr(limits, "core_count", lambda: quota)
    with threads.managed():
        threads.suit(elements)
        assert machine.threads == expected
    assert machine.threads == 6


def test_threads_give_way_to_a_process_that_starts_later(machine):
    with threads.managed():
        for machine.busy, expected in ((0, 6), (7, 1), (4, 4)):
            threads.suit(LARGE)
            assert machine.threads == expected


def test_only_the_outermost_call_of_one_python_thread_restores_the_setting(machine):
    def inner():
        with threads.managed():
            threads.suit(LARGE)

    with pytest.raises(KeyboardInterrupt), threads.managed(), ThreadPoolExecutor(1) as other:
        other.submit(inner).result()
        with threads.managed():
            pass
        assert machine.threads == 1
        raise KeyboardInterrupt
    threads.suit(1)
    assert machine.threads == 6


def test_a_small_spectrum_runs_on_one_thread_of_the_real_library(monkeypatch):
    def counts():
        return {library.num_threads for library in blas.lib_controllers}

    def with_site(*tensors):
        during.update(counts())
        return original(*tensors)

    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    original, during = contractions.with_site, set()
    monkeypatch.setattr(contractions, "with_site", with_site)
    with blas.limit(limits=2):
        if counts() != {2}:
            pytest.skip("this BLAS has no threads to set")
        tn.excitations(tn.contract(tn.example_state(), 4), tn.models.j1j2(), "X", "Sy")
        assert (during, counts()) == ({1}, {2})
