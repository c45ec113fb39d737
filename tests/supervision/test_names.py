"""What an operator calls a fault, where FAULT says only "Loaded Q" or "Multiple"."""

from tests.supervision.driver import HEALTHY, OFF, Driver, arc, presumed, pulse


def names(driver):
    status = driver.status
    return status.names, status.first.names, status.recent.names


def test_an_arc_keeps_its_name_through_a_restart_and_a_slow_change_has_none():
    driver = Driver()
    driver.play(HEALTHY, 10)
    driver.play(arc())
    driver.play(OFF, 30)
    for _ in range(2):
        driver.restart()
        driver.play(OFF, 30)
        assert names(driver) == (["Arc"],) * 3
    driver.play(HEALTHY, 20)
    assert names(driver) == ([], ["Arc"], ["Arc"])
    driver.play(pulse(loaded_q_change_percent=-15), 20)
    assert names(driver) == (["Loaded Q"], ["Arc"], ["Loaded Q"])


def test_a_loss_gets_its_name_when_it_has_been_searched():
    driver = Driver()
    driver.play(HEALTHY, 10)
    driver.supervisor.await_search(driver.now_ns)
    driver.play(before := presumed())
    assert names(driver) == (["Arc/quench"],) * 3
    driver.searched(before, arc())
    assert names(driver) == (["Arc"],) * 3


def test_several_parts_are_named_with_the_worst_first():
    driver = Driver()
    driver.play(HEALTHY, 10)
    driver.play(pulse(forward_drift_deg=2, receiver_drift_deg=5), 10)
    assert names(driver) == (["Receiver chain", "Forward chain"],) * 3
