from treekkt.runtime.contention import Contention


def test_a_little_lost_time_changes_nothing():
    contention = Contention()
    for step in range(100):
        contention.record(2, elapsed=0.002, lost=0.0001, now=0.002 * step)
        assert contention.threads(2, now=0.002 * step) == 2


def test_stalls_cost_a_thread_for_ever_longer_pauses():
    contention, now, pauses = Contention(), 0.0, []
    for _ in range(7):
        contention.record(2, elapsed=0.006, lost=0.003, now=now)
        started = now
        while contention.threads(2, now) == 1:
            now += 0.125
        pauses.append(now - started)
    assert pauses == [0.25, 0.5, 1, 2, 4, 4, 4]


def test_one_busy_core_of_many_costs_one_thread():
    contention = Contention()
    contention.record(8, elapsed=0.01, lost=0.005, now=0.0)
    assert contention.threads(8, now=0.1) == 7 and contention.threads(3, now=0.1) == 3
