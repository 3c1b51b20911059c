"""What the early notice says of 60 unlabelled windows of 200 rows that change from the 21st."""

import argparse
from dataclasses import replace

import conformal_monitor as cm
from benchmarks.detection.contenders import audit_of
from benchmarks.detection.streams import QUIET, REFERENCE_CHANGES, Stream
from benchmarks.detection.tables import print_table, share


def _last_notice(scenario, run):
    stream = Stream(replace(scenario, horizon=8_000), run)
    monitor = cm.Monitor(audit_of(stream), seed=run)
    notices = [monitor.watch(stream.p[rows]) for _, rows in stream.windows(200)]
    return next(filter(None, reversed(notices)), "")


def _lines(runs):
    for scenario in (*QUIET, *REFERENCE_CHANGES):
        said = [_last_notice(scenario, run) for run in range(runs // (1 if scenario.quiet else 4))]
        unexplained = ["no change of class mix" in notice for notice in said]
        yield [scenario.name, share(list(map(bool, said))), share(unexplained)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    print_table(["stream", "any notice", '"not explained"'], _lines(parser.parse_args().runs))


if __name__ == "__main__":
    main()
