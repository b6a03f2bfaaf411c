"""Make the runs under mpiexec trustworthy: no silent skips, one report, and no rank left waiting."""

import os
import sys

import pytest
from hypothesis import HealthCheck, settings

# The same examples on every run and every rank.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def world(config):
    """None in a serial run. If xdist's first process started MPI, its workers could not launch jobs."""
    if config.getoption("--with-mpi"):
        from mpi4py import MPI

        return MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--ranks", type=int, help="fail unless the job has this many ranks")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    comm = world(config)
    if comm and config.getoption("--ranks") not in (None, comm.size):
        raise pytest.UsageError(f"this process sees {comm.size} rank(s): is mpiexec from another MPI?")
    if comm and comm.rank:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"a skipped test is a failure: {report.longrepr}"
    comm = world(item.config)
    if report.failed and comm and comm.size > 1:
        # The other ranks may be waiting for this one, so say why and end the job.
        with item.config.pluginmanager.get_plugin("capturemanager").global_and_fixture_disabled():
            print(
                f"\nFAILED on rank {comm.rank}: {item.nodeid}\n{report.longreprtext}",
                file=sys.stderr,
                flush=True,
            )
            comm.Abort(1)
    return report


@pytest.fixture(params=["serial", pytest.param("parallel", marks=pytest.mark.mpi)])
def comm(request):
    """Runs a test on one rank, and again on all. Either way it has all of the job's ranks."""
    from mpi4py import MPI

    return MPI.COMM_SELF if request.param == "serial" else MPI.COMM_WORLD
