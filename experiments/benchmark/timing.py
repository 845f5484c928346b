"""Timing that is fair to both sides."""

import statistics
import time


def timed(work):
    """Return the seconds that ``work`` takes, and its result."""
    time.sleep(0.3)  # the last job's threads go on spinning for a moment, which would slow this one
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def race(*works, repeats=7):
    """Return each work's median seconds and last result. Each is warmed up, and then they take turns."""
    results, seconds = [work() for work in works], [[] for _ in works]
    for _ in range(repeats):
        for number, work in enumerate(works):
            took, results[number] = timed(work)
            seconds[number].append(took)
    return list(zip(map(statistics.median, seconds), results, strict=True))


def row(work, peer, peer_seconds, seconds, check):
    """Return a table row. Its ratio is the peer's time over ours."""
    ratio = peer_seconds / seconds
    return f"| {work} | {peer} | {peer_seconds:.3g} s | {seconds:.3g} s | {ratio:.3g}× | {check} |"
