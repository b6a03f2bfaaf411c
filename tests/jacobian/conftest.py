import pytest
from mpi4py import MPI


@pytest.fixture(params=["serial", pytest.param("parallel", marks=pytest.mark.mpi)])
def comm(request):
    """Runs a test on one rank, and again on all."""
    return MPI.COMM_SELF if request.param == "serial" else MPI.COMM_WORLD
