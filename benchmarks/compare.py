"""Times p2px beside its peers, checks that all get the same answers, and prints the ratios.

Each job has a process of its own, with one thread. The status is 1 if a job fails or the answers
differ. A missed target is only reported. Targets are meant for the default size.
"""

import argparse
import json
import os
import platform
import sys
from dataclasses import asdict
from pathlib import Path

import studies
from bench import Bench, JobFailedError

STUDIES = {study.__name__: study for study in studies.USUAL + studies.HEAVY}


def positive(text):
    if float(text) < 1:
        raise ValueError
    return int(float(text))


def parse_arguments():
    listing = [
        f"  {name:14}{study.__doc__}{' (only on request)' * (study in studies.HEAVY)}"
        for name, study in STUDIES.items()
    ]
    parser = argparse.ArgumentParser(
        prog="./run benchmark",
        description=__doc__,
        epilog="\n".join(["studies:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help="see below; or 'all'")
    add("--size", type=positive, default=100_000, help="unknowns (default: %(default)s)")
    add("--peers", nargs="*", choices=list(studies.NAMES), default=list(studies.NAMES))
    add("--repeat", type=positive, default=1, help="run each job this often and keep the fastest")
    add(
        "--clock", choices=["wall", "cpu"], default="wall", help="cpu is steadier on a busy machine"
    )
    add("--ranks", type=positive, default=2, help="for the studies on several ranks")
    add("--launcher", default="mpirun", help="what starts them, such as srun")
    add("--json", type=Path, help="write all measurements and rows to this file")
    arguments = parser.parse_args()
    for name in set(arguments.studies) - {*STUDIES, "all"}:
        parser.error(f"there is no study named {name!r}. Choose from: {', '.join(STUDIES)}")
    return arguments


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores"


def table_line(name, row):
    limits = [("≥", row.at_least), ("≤", row.at_most)]
    target = " ".join(f"{sign} {limit:.3g}" for sign, limit in limits if limit is not None)
    verdicts = ("WRONG", "agrees") if row.is_answer else ("MISSED", "met")
    verdict = verdicts[bool(row.is_met)] if target else ""
    return f"| {name:12} | {row.what:68} | {row.value:8.3g} | {target:9} | {verdict:7} |"


def main():
    options = vars(parse_arguments())
    names, file = options.pop("studies"), options.pop("json")
    names = list(STUDIES) if "all" in names else names or [s.__name__ for s in studies.USUAL]
    bench, rows = Bench(**options), []
    for name in names:
        print(f"{name}: {STUDIES[name].__doc__}", file=sys.stderr)
        try:
            rows.extend((name, row) for row in STUDIES[name](bench))
        except JobFailedError as error:
            print(f"failed: {error}", file=sys.stderr)
            rows.append((name, studies.Row("jobs that failed", 1, at_most=0, is_answer=True)))

    print(f"\n{bench.size:,} unknowns, {bench.clock} seconds, {machine()}\n")
    print(f"| {'study':12} | {'measure':68} | {'value':>8} | {'target':9} | verdict |")
    print(f"|{'-' * 14}|{'-' * 70}|{'-' * 9}:|{'-' * 11}|{'-' * 9}|")
    for name, row in rows:
        print(table_line(name, row))
    if file:
        listed = [{"study": name, **asdict(row)} for name, row in rows]
        record = {"machine": machine(), "jobs": bench.results, "rows": listed}
        file.write_text(json.dumps(record, indent=1))
    return int(any(row.is_answer and not row.is_met for _, row in rows))


if __name__ == "__main__":
    sys.exit(main())
