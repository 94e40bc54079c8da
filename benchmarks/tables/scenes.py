"""The tables of real scenes."""

import numpy as np

from benchmarks.panda import PEER_EVERY
from benchmarks.tables.layout import cell, figure, table


def panda(rows):
    def line(name, found, *more):
        solved = np.array([each for each in found if each], float).reshape(-1, 3)
        milliseconds = 1e3 * np.percentile(solved[:, 0], [50, 99])
        return [
            name,
            len(found),
            len(solved),
            int(solved[:, 2].sum()),
            figure(solved[:, 1].mean(), 4),
            *more,
            *milliseconds,
        ]

    def mean(own, name):
        return figure(np.average([row[name] for row in own], weights=[len(row["ours"]) for row in own]), 4)

    groups = [(row["scene"], [row]) for row in rows] + [("**all**", rows)]
    lines = [
        line(name, [each for row in own for each in row["ours"]], mean(own, "free"), mean(own, "vamp_toppra"))
        for name, own in groups
    ]
    if peered := [row for row in rows if row["theirs"]]:
        lines.append(
            line(
                "ours, on the peer's", [each for row in peered for each in row["ours"][::PEER_EVERY]], "", ""
            )
        )
        lines.append(
            line("RRTConnect and TOPP-RA", [each for row in peered for each in row["theirs"]], "", "")
        )
    header = [
        "scene",
        "problems",
        "solved",
        "clear",
        "mean duration, s",
        "with no obstacles",
        "VAMP and TOPP-RA",
    ]
    first = [
        f"\nWith an empty cache, the first plan takes {row['first']:.0f} s from the import.\n"
        for row in rows
        if "first" in row
    ]
    return table([*header, "median, ms", "99th percentile, ms"], lines) + "".join(first)


def drives(rows):
    def of(own, name):
        return np.array([each[name] for each in own if each.get(name) is not None], float)

    def loaded(own):
        yield (
            "problems whose ends hold the load; solved; sound",
            f"{len(own)}; {len(of(own, 'seconds'))}; {of(own, 'sound').sum():.0f}",
        )
        yield (
            "mean duration, and with no obstacles",
            f"{of(own, 'duration').mean():.3f} s, {of(own, 'free').mean():.3f} s",
        )
        medians = (1e3 * np.median(of(own, name)) for name in ("seconds", "plain"))
        yield "median time, and that of a plain plan", ", ".join(f"{each:.1f} ms" for each in medians)

    def ruckig(own):
        for moving, start in enumerate(("rest", "a moving start")):
            ratios = of(same := [each for each in own if each["moving"] == moving], "ratio") - 1
            found = f"{len(ratios)} of {len(same)}; {ratios.mean():.2%}, {ratios.max():.2%}"
            yield f"from {start}: solved; longer than Ruckig's, at the mean and at most", found

    def picks(own):
        solved = [each for each in own if each["seconds"]]
        yield "solved; within all limits", f"{len(solved)} of {len(own)}; {of(own, 'limits').sum():.0f}"
        yield (
            "furthest off a line; largest share of the tilt",
            f"{1e3 * of(own, 'off').max():.2f} mm; {of(own, 'tilt').max():.3f}",
        )
        depths = (1e3 * abs(of(own, name).max()) for name in ("resting", "contact"))
        yield "deepest contact on the lines, and off them", ", ".join(f"{each:.2f} mm" for each in depths)
        yield (
            "mean duration; median time",
            f"{of(own, 'duration').mean():.2f} s; {np.median(of(own, 'seconds')):.2f} s",
        )

    parts = {"loaded": loaded, "Ruckig": ruckig, "pick and place": picks}
    return table(
        ["", "what", "figure"],
        [[row["part"], *line] for row in rows for line in parts[row["part"]](row["rows"])],
    )


def thin_walls(rows):
    lines = [[row["kind"], way, *counts] for row in rows for way, counts in row["ways"].items()]
    header = ["body", "way", "queries", "with clear ends", "solved", "plans replayed", "in contact"]
    stacks = (
        f"the {row['kind']}'s states {row['stated']:,} bytes, and used {row['used']:,.0f}" for row in rows
    )
    return f"{table(header, lines)}\nOf the stack, {'; '.join(stacks)}.\n"


def parking(rows):
    lines = [
        [row["case"], row["obstacles"], cell(row, "duration"), _verdict(row), row["seconds"]] for row in rows
    ]
    median = np.median([row["seconds"] for row in rows[1:]])
    header = ["case", "polygons", "duration, s", "replayed", "the solve, s"]
    return table(header, lines) + f"\nAfter the first, the median case takes {median:.2f} s.\n"


def released_parking(rows):
    lines = [[row["between"], cell(row, "duration"), row["seconds"]] for row in rows]
    return table(["points within a step", "duration, s", "4caabc9 on case 1, s"], lines)


def workcell(rows):
    """Durations are compared on the queries that both solve."""

    def line(row):
        solved = np.array([each for each in row["answers"] if each], float)
        pairs = zip(row["answers"], rows[0]["answers"], strict=True)
        ratio = np.mean([own[1] / trees[1] for own, trees in pairs if own and trees])
        name = (
            f"the planner, {row['epochs']} epoch{'s' * (row['epochs'] > 1)}"
            if row["epochs"]
            else "`Arm.plan`"
        )
        counts = f"{len(solved)} of {len(row['answers'])}", int(solved[:, 2].sum())
        return [
            name,
            row["training"],
            *counts,
            figure(ratio, 4),
            *1e3 * np.percentile(solved[:, 0], [50, 99]),
        ]

    header = [
        "",
        "training, s",
        "solved",
        "clear",
        "duration, in the trees'",
        "median, ms",
        "99th percentile, ms",
    ]
    return table(header, [*map(line, rows)])


def depot(rows):
    solved, seconds = [row for row in rows if "duration" in row], [row["seconds"] for row in rows]
    line = [
        rows[0]["obstacles"],
        len(rows),
        len(solved),
        sum(row["clear"] for row in solved),
        *np.percentile(seconds, [50, 100]),
    ]
    return table(["boxes", "queries", "solved", "clear when replayed", "median, s", "slowest, s"], [line])


def clutter(rows):
    lines = [
        [row["obstacles"], cell(row, "duration"), _verdict(row), row["seconds"], row["megabytes"]]
        for row in rows
    ]
    return table(["posts", "duration, s", "replayed", "a warm solve, s", "peak memory, MB"], lines)


def _verdict(row):
    return "not solved" if "clear" not in row else "clear" if row["clear"] else "touches"
