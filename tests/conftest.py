"""Make the runs under mpiexec trustworthy: no silent skips, one report, and no rank left waiting."""

import os
import sys

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

WORLD = MPI.COMM_WORLD

# The same examples on every run and every rank.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--ranks", type=int, help="fail unless the job has this many ranks")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if config.getoption("--ranks") not in (None, WORLD.size):
        raise pytest.UsageError(f"this process sees {WORLD.size} rank(s): is mpiexec from another MPI?")
    if WORLD.rank:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"a skipped test is a failure: {report.longrepr}"
    if report.failed and WORLD.size > 1:
        # The other ranks may be waiting for this one, so say why and end the job.
        with item.config.pluginmanager.get_plugin("capturemanager").global_and_fixture_disabled():
            print(
                f"\nFAILED on rank {WORLD.rank}: {item.nodeid}\n{report.longreprtext}",
                file=sys.stderr,
                flush=True,
            )
            WORLD.Abort(1)
    return report
