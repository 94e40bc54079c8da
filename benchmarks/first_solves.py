"""Default solves in a new process, for `benchmarks.startup`. It runs on older releases too, by its path."""

import json
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import sbto_dist as sbto

WARM_SECONDS = 3.0


def watch_the_last_check(stack, spent):
    """Add the seconds of each of its calls to `spent`, wherever it has been imported."""
    verdict = sys.modules.get("sbto_dist.transcription.verdict")
    for name in ("judge", "require_agreement") if verdict else ():
        function = getattr(verdict, name)

        def watched(*arguments, function=function, **keywords):
            began = time.perf_counter()
            value = function(*arguments, **keywords)
            spent.append(time.perf_counter() - began)
            return value

        for title, module in list(sys.modules.items()):
            if title.startswith("sbto_dist.") and vars(module).get(name) is function:
                stack.enter_context(mock.patch.object(module, name, watched))


def main(root, source, repeat):
    if not Path(sbto.__file__).is_relative_to(root):
        sys.exit(f"sbto_dist came from {sbto.__file__}, and not from {root}")
    names, solve = {}, sbto.solve
    exec(source, names)

    def once():
        began = time.perf_counter()
        result = solve(names["problem"])
        return time.perf_counter() - began, result

    seconds, result = once()
    figures = {"first": seconds, "routes": len(result.routes), "cost": float(result.costs[result.best])}
    if repeat:
        times, checks = [], []
        with ExitStack() as stack:
            watch_the_last_check(stack, checks)
            while len(times) < 3 or sum(times) < WARM_SECONDS:
                times.append(once()[0])
        figures |= {"warm": statistics.median(times), "check": sum(checks) / sum(times) if checks else None}
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
