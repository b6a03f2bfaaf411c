"""Compiled code is reused when nothing that went into it has changed, and only then.

Executing a source anew makes new functions, which know as little of the earlier ones as another run's would.
"""

import errno
import os
import sys
import tempfile
import threading
import time
import types
from pathlib import Path

import numba
import numpy as np
import pytest
from jobs import run_job, start_job
from numba.core import caching, compiler, event

import pdaspk
from pdaspk._parallel import digest, internals, kernel_cache, shelf

slow = pytest.mark.slow
IMPORTS = "import collections, enum, math, numba, numba.extending as more, numpy as np, pdaspk, settings\n"
KERNEL = "\n@pdaspk.kernel\ndef rate(x): return {}"
# In each, rate(1.0) is the number that stands for N. `settings` is another module, whose source follows the bar.
SOURCES = {
    "literal": KERNEL.format("N * x"),
    "global": "A = N" + KERNEL.format("A * x"),
    "array": "A = np.zeros(3000); A[1500] = N" + KERNEL.format("A[1500] * x"),
    "attribute": KERNEL.format("settings.A * x") + "|A = N",
    "helper elsewhere": KERNEL.format("settings.f(x)") + "|A = N\nf = numba.njit(lambda x: A * x)",
    "tuple": "A = (1, (N, 'a'))" + KERNEL.format("A[1][0] * x"),
    "named tuple": "A = collections.namedtuple('A', 'a b')(N, 0)" + KERNEL.format("A.a * x"),
    "enum": "class A(enum.IntEnum): a = N" + KERNEL.format("A.a.value * x"),
    "numpy scalar": "A = np.float32(N)" + KERNEL.format("A * x"),
    "closure": "rate = (lambda a: pdaspk.kernel(lambda x: a * x))(float(N))",
    "comprehension": "A = N" + KERNEL.format("sum([A * x for _ in range(1)])"),
    "alias": "m = settings" + KERNEL.format("m.A * x") + "|A = N",
    "default": "f = numba.njit(lambda x, a=N: a * x)" + KERNEL.format("f(x)"),
    "own default": "rate = pdaspk.kernel(lambda x, a=N: a * x)",
    "kernel": "f = pdaspk.kernel(lambda x: N * x)" + KERNEL.format("f(x)"),
    "inlined": "f = numba.njit(inline='always')(lambda x: N * x)" + KERNEL.format("f(x)"),
    "jitable": "f = more.register_jitable(lambda x: N * x)" + KERNEL.format("f(x)"),
    "overload": "def f(x): pass\nmore.overload(f)(lambda x: lambda x: N * x)" + KERNEL.format("f(x)"),
    "library function": "f = {2: math.ceil, 3: math.floor}[N]" + KERNEL.format("5 - f(2.5 * x)"),
    "recursion": "A = N" + KERNEL.format("A * x if x > 1.5 else rate(2 * x) / 2"),
}
# Nothing is known of what these would compile to.
OPAQUE = {
    "vectorize": "f = numba.vectorize(lambda x: N * x)" + KERNEL.format("f(x)"),
    "module as a value": "f = numba.njit(lambda m: m.A)" + KERNEL.format("f(settings) * x") + "|A = N",
    "large array": "A = np.full(200_000, N)" + KERNEL.format("A[int(x)] * x"),
    "jitclass": "@numba.experimental.jitclass([])\nclass A:\n def __init__(self): pass\n def f(self): return N"
    + KERNEL.format("A().f() * x"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "uncached", {})
    yield tmp_path / "cache" / "pdaspk-kernels"
    for name in ("model", "settings"):
        sys.modules.pop(name, None)


def model(source, number=0):
    text, _, settings = source.replace("N", str(number)).partition("|")
    for name, code in (("settings", settings), ("model", text)):
        module = sys.modules[name] = types.ModuleType(name)
        exec(IMPORTS + code, vars(module))
    return module


def outcome(source, number):
    """What rate(1.0) gives in a new run, and whether it was compiled."""
    rate = model(source, number).rate
    with event.install_recorder("numba:compile") as recorder:
        value = rate(1.0)
    return value, any(each.data["dispatcher"] is rate for _, each in recorder.buffer)


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=slow if i > 4 else ()) for i, name in enumerate(SOURCES)]
)
def test_code_is_compiled_anew_just_when_what_it_reads_has_changed(name):
    found = [outcome(SOURCES[name], number) for number in (2, 3, 2, 3)]
    assert found == [(2, True), (3, True), (2, False), (3, False)]


@slow
@pytest.mark.parametrize("name", OPAQUE)
def test_what_cannot_be_told_is_not_cached(name, folder):
    assert [outcome(OPAQUE[name], number) for number in (2, 3)] == [(2, True), (3, True)]
    assert files(folder) == []


@slow
@pytest.mark.parametrize("name", ["helper elsewhere", "jitable", "overload"])
def test_a_helpers_old_values_are_not_kept_under_the_new_ones(name):
    source = "A = N\n" + SOURCES[name].replace("N *", "A *") + "\n"
    first = model(source, 2)
    helper = getattr(first, "f", None) or first.settings.f
    pdaspk.kernel(lambda x: helper(x))(1.0)
    first.A = first.settings.A = 3
    first.rate(1.0)
    assert outcome(source, 3)[0] == 3


@slow
def test_a_helper_from_numbas_own_cache_is_not_trusted(tmp_path):
    script = tmp_path / "script.py"
    source = (
        "import numba, pdaspk, sys\nA = int(sys.argv[1])\n@numba.njit(cache=True)\ndef f(x): return A * x"
    )
    script.write_text(source + KERNEL.format("f(x)") + "\nprint(rate(1))")
    run_job(None, script, 2), run_job(None, script, 3)  # Numba gives the second its stale helper.
    for index in tmp_path.rglob("*.nbi"):
        index.unlink()
    assert run_job(None, script, 3).stdout == "3\n"


@slow
def test_named_tuples_that_differ_only_in_their_fields_are_told_apart():
    from collections import namedtuple

    for fields, wanted in (("a b", 1), ("b a", 2)):
        assert model(KERNEL.format("x.a")).rate(namedtuple("Pair", fields)(1, 2)) == wanted


@slow
def test_helpers_of_one_name_from_two_runs_do_not_meet_in_the_linker():
    script = """
import sys, numba, pdaspk
def make(a):
    @numba.njit
    def helper(n):  # It is recursive, so that it is not inlined.
        return a if n < 2 else helper(n - 1) + helper(n - 2)
    return pdaspk.kernel(lambda n: helper(n))
print(*(make(int(a))(4) for a in sys.argv[1:]))
"""
    assert [run_job(None, "-c", script, *words).stdout for words in ("1", "2", "12")][-1] == "5 10\n"


def test_a_solve_tells_once_of_a_value_that_has_changed_in_this_process(caplog):
    module = model(SOURCES["attribute"], 2)
    problem = pdaspk.Problem(lambda t, y, yp: yp + module.rate(y[0]), [1.0])
    for value, count in ((2, 0), (2, 0), (3, 1), (4, 1)):
        module.settings.A = value
        pdaspk.initialize(problem)
        assert caplog.text.count("rate still uses the old value of settings.A") == count


def test_a_damaged_file_is_replaced(folder):
    outcome(SOURCES["literal"], 2)
    [two] = files(folder)
    whole = two.read_bytes()
    outcome(SOURCES["literal"], 3)
    [three] = set(files(folder)) - {two}
    for damaged in (whole[:-100], three.read_bytes()):
        two.write_bytes(damaged)
        assert outcome(SOURCES["literal"], 2) == (2, True)
    assert outcome(SOURCES["literal"], 2) == (2, False)


def test_a_full_disk_costs_only_the_cache(tmp_path, monkeypatch):
    def write_a_little(path, content):
        with open(path, "wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    outcome(SOURCES["literal"], 2)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_a_little)
        assert outcome(SOURCES["literal"], 30) == (30, True) and len(shelf.obstacles()) == 2
    assert len(files(tmp_path)) == 1
    assert outcome(SOURCES["literal"], 30) == (30, True)


@slow
@pytest.mark.parametrize("handler", ["SIG_IGN", "SIG_DFL"])
def test_a_write_that_fails_or_is_killed_half_way_leaves_no_old_code(handler, tmp_path):
    script = "import pdaspk, resource, signal\n{}" + KERNEL + "\nprint(rate(1))"
    limit = f"signal.signal(signal.SIGXFSZ, signal.{handler}); resource.setrlimit(resource.RLIMIT_FSIZE, (4096,) * 2)"
    assert run_job(None, "-c", script.format("", "2 * x")).stdout == "2\n"
    job = run_job(None, "-c", script.format(limit, "30 * x"), check=False, cwd=tmp_path, TMPDIR=str(tmp_path))
    assert job.stdout == ("30\n" if handler == "SIG_IGN" else "")
    assert run_job(None, "-c", script.format("", "30 * x")).stdout == "30\n"


def test_a_folder_that_cannot_be_written_gives_way_to_one_that_only_we_can(folder):
    folder.parent.touch()
    assert [outcome(SOURCES["literal"], 2) for _ in range(2)] == [(2, True), (2, False)]
    shelf.spare_folder().chmod(0o777)
    assert outcome(SOURCES["literal"], 2) == (2, True)


def test_old_versions_of_a_kernel_make_room(folder, monkeypatch):
    monkeypatch.setattr(shelf, "_MOST_VERSIONS", 4)
    for number in range(20):
        shelf.write("rate", str(number), b"code")
        os.utime(folder / "rate" / str(number), (number, number))
    assert len(files(folder)) <= 4 and shelf.read("rate", "19") == b"code"


def refuse(*_):
    raise AttributeError("renamed")


@pytest.mark.parametrize(
    ("holder", "name", "value"),
    [
        (compiler.CompileResult, "_rebuild", refuse),
        pytest.param(compiler.CompileResult, "_reduce", refuse, marks=slow),
        pytest.param(caching.NullCache, "load_overload", lambda self, sig, context, new=0: None, marks=slow),
        pytest.param(internals, "extensions", refuse, marks=slow),
    ],
)
def test_a_numba_that_has_changed_costs_only_the_cache(holder, name, value, monkeypatch):
    monkeypatch.setattr(holder, name, value)
    assert [outcome(SOURCES["literal"], 2) for _ in range(2)] == [(2, True)] * 2
    assert internals.known_options(_no_such_option=1) == {} and kernel_cache.uncached


def test_every_kernel_of_ours_can_be_cached():
    import pdaspk.problems  # noqa: F401

    modules = [module for name, module in sys.modules.items() if name.startswith("pdaspk.")]
    kernels = {
        value for module in modules for value in vars(module).values() if numba.extending.is_jitted(value)
    }
    assert len({digest.digest(kernel) for kernel in kernels}) > 30


def test_a_kernel_that_does_not_compile_gives_up_its_turn(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it had to wait"))
    kept = [model(KERNEL.format("x.no_such_attribute")).rate for _ in range(2)]
    for rate in kept:
        with pytest.raises(numba.TypingError):
            rate(1.0)


def test_those_who_waited_go_on_together():
    all_inside, order = threading.Barrier(3, timeout=60), []

    def wait():
        with shelf.turn("key"):
            order.append("waiter")
            all_inside.wait()

    waiters = [threading.Thread(target=wait) for _ in range(2)]
    with pytest.MonkeyPatch.context() as patch, shelf.turn("key"):
        sleepers, sleep = set(), time.sleep
        patch.setattr(time, "sleep", lambda seconds: (sleepers.add(threading.get_ident()), sleep(seconds)))
        for waiter in waiters:
            waiter.start()
        while len(sleepers) < 2 and not order:
            sleep(0.001)
        order.append("first")
    all_inside.wait()
    assert order == ["first", "waiter", "waiter"]


@slow
def test_a_killed_process_gives_up_its_turn(monkeypatch):
    script = (
        "from pdaspk._parallel import shelf\nwith shelf.turn('key'): print(flush=True); shelf.time.sleep(200)"
    )
    with start_job(None, "-c", script) as holder:
        holder.stdout.readline()
        holder.kill()
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it had to wait"))
    with shelf.turn("key"):
        assert holder.returncode == -9


COUNTED = """
import fcntl, sys
fcntl.flock = fcntl.lockf = None
touched = []
sys.addaudithook(lambda name, arguments: touched.append(name) if "/cache/" in repr(arguments[:1]) else None)
import pdaspk, pdaspk.problems
from mpi4py import MPI
assert not touched, touched
rank = MPI.COMM_WORLD.rank
shared, own = pdaspk.kernel(lambda x: 2 * x), pdaspk.kernel(lambda x: rank * x)
if rank != 0:  # Compiling is not collective.
    assert (shared(1), own(1)) == (2, rank)
counts = [MPI.COMM_WORLD.allreduce(len(kernel.stats.cache_misses)) for kernel in (shared, own)]
if rank == 0:
    print(*counts)
"""


@slow
def test_one_rank_compiles_what_is_the_same_on_all_and_importing_touches_nothing():
    assert [run_job(4, "-c", COUNTED).stdout for _ in range(2)] == ["1 3\n", "0 0\n"]


@slow
def test_a_second_run_of_the_food_web_compiles_nothing():
    script = """
import pdaspk, pdaspk.problems
from numba.core import event
web = pdaspk.problems.foodweb(8)
with event.install_recorder("numba:compile") as recorder:
    pdaspk.solve(web, (0, 0.1), linear=pdaspk.Krylov(web.split))
print(len(recorder.buffer))
"""
    first, second = (int(run_job(None, "-c", script, PYTHONHASHSEED=seed).stdout) for seed in "12")
    assert first > 0 and second == 0


@pytest.mark.mpi
def test_each_rank_gets_its_own_values():
    from mpi4py import MPI

    shared = MPI.COMM_WORLD.bcast(numba.config.CACHE_DIR)
    os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = shared
    assert outcome(SOURCES["global"], MPI.COMM_WORLD.rank)[0] == MPI.COMM_WORLD.rank


@pytest.mark.mpi
def test_a_kernel_that_does_not_compile_is_reported_on_all_ranks():
    rate = model(KERNEL.format("x.no_such_attribute")).rate
    problem = pdaspk.Problem(lambda t, y, yp: rate(y), np.ones(1), layout=pdaspk.Partition(1))
    with pytest.raises(pdaspk.errors.CallbackError, match="no_such_attribute"):
        pdaspk.solve(problem, (0, 1))
