"""Processes that share a file and are killed at random. It forks, so run it in its own process."""

import os
import random
import signal
import time
import traceback
from pathlib import Path

from bfray import Allocator
from tests.live.helpers import GROUPS


def work(allocator, receipts):
    """Note each call that has returned."""
    rng = random.Random()
    while True:
        decision = allocator.select()
        os.write(receipts, f"{decision.id},{decision.arm},\n".encode())
        allocator.update(decision, reward := rng.random())
        os.write(receipts, f"{decision.id},{decision.arm},{reward}\n".encode())


def kill_at_random(kills, processes=4):
    """Check that nothing was lost, and return how many decisions were checked."""
    allocator = Allocator.open("crash.db", GROUPS, "bf-mean", [0.3, 0.45], floors="steady")
    rng, files, running = random.Random(0), [], []

    def start():
        files.append(Path(f"receipts-{len(files)}"))
        files[-1].touch()
        if pid := os.fork():
            return pid, files[-1]
        try:
            own = allocator if len(files) % 2 else Allocator.open("crash.db")
            work(own, os.open(files[-1], os.O_WRONLY))
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def kill(pid):
        os.kill(pid, signal.SIGKILL)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL

    try:
        for _ in range(kills):
            running += [start() for _ in range(processes - len(running))]
            deadline = time.monotonic() + 60
            while min(file.stat().st_size for _, file in running) < 1000:  # none is starved
                assert time.monotonic() < deadline
                time.sleep(0.01)
            time.sleep(rng.random() / 20)
            assert kill(running.pop(rng.randrange(processes))[0])
    finally:
        were_alive = [kill(pid) for pid, _ in running]
    assert all(were_alive)

    log = allocator.decisions()
    stored = {key: rest for key, *rest in log.select("id", "arm", "reward").rows()}
    assert list(stored) == list(range(1, log.height + 1))
    lines = [line.split(",") for file in files for line in file.read_text().split("\n")[:-1]]
    given = [key for key, _, reward in lines if not reward]
    assert len(given) == len(set(given))
    for key, arm, reward in lines:
        assert stored[int(key)][0] == arm
        assert not reward or stored[int(key)][1] == float(reward)
    assert allocator.arms["rewards"].sum() == log["reward"].count()
    for group, percent in zip(GROUPS, (30, 45), strict=True):
        counts = enumerate((log["group"] == group).cum_sum(), 1)
        assert all(count >= percent * t // 100 for t, count in counts)
    return len(given)
