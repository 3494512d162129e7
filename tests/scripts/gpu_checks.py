"""Every check that needs a GPU, and the figures to record:  python -m tests.scripts.gpu_checks

It runs from a checkout in which nothing is installed, so tnexci is imported only by its children.
"""

import argparse
import configparser
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
GPU_TESTS = "tests/backends/test_gpu.py"
_TESTS_SHARE = 0.6  # of the time; the rest is for the figures
_MOST_PROCESSES = 12  # each holds a CUDA context of about half a GB


def installed(folder):
    """The environment variables with which this checkout is the installed tnexci."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    version = re.search(r'__version__ = "(.*)"', (ROOT / "tnexci/__init__.py").read_text("utf-8"))
    shutil.copytree(ROOT / "backends", folder / "tnexci_backends")
    (info := folder / f"tnexci-{version[1]}.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: tnexci\nVersion: {version[1]}\n")
    engines = setup["options.entry_points"]["tnexci.backends"]
    strict = "strict = tests.support.strict_cupy.engine:StrictEngine"
    (info / "entry_points.txt").write_text(f"[tnexci.backends]{engines}\n{strict}\n")
    path = [str(folder), str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(path),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }


def python(words, variables, deadline):
    """Whether it succeeded, and what it printed."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        streams = {"stdout": log, "stderr": subprocess.STDOUT}
        limit = {"timeout": max(deadline - time.monotonic(), 0.1)}
        try:
            command = [sys.executable, "-u", *words]
            status = subprocess.run(command, cwd=ROOT, env=variables, **streams, **limit).returncode
        except subprocess.TimeoutExpired:
            status = None
        log.seek(0)
        return status == 0, log.read().strip() + ("\nOUT OF TIME" if status is None else "")


def answer(function, arguments, variables, deadline):
    """What a function of this module returns in a fresh process, or why it does not."""
    code = f"import json, {__spec__.name} as m; print(); print(json.dumps(m.{function.__name__}"
    succeeded, text = python(["-c", f"{code}(*{arguments!r})))"], variables, deadline)
    lines = text.splitlines() or ["its process ended without a word"]
    results = [line for line in lines if line.startswith("{")]
    return json.loads(results[-1]) if succeeded else {"error": lines[-1]}


def started(name, device):
    from tnexci.engine import get_engine

    engine = get_engine(name, device)
    return {"device": engine.device, "version": getattr(sys.modules.get(name), "__version__", "")}


def timed(name, device, bond, chi):
    """A contraction and three solves in double precision, twice, since JAX first compiles."""
    import tnexci as tn
    from tnexci.engine import get_engine

    engine, seconds = get_engine(name, device), []
    for _ in range(2):
        start = time.perf_counter()
        env = tn.contract(tn.example_state(bond), chi, name, device)
        mode = tn.single_mode(env, tn.models.j1j2(), "X", "Sy")
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "energy": mode.energy, "peak": engine.peak_memory()}


def selection(name, keywords):
    """The GPU tests, and for CuPy, which has no other device, all that run on every engine."""
    files = [GPU_TESTS]
    if name == "cupy":
        for file in sorted(ROOT.glob("tests/*/test_*.py")):
            if re.search(r"def test\w*\([^)]*\bbackend\b|ENGINES,", file.read_text("utf-8")):
                files.append(str(file.relative_to(ROOT)))
        files.append("tests/backends/test_cupy_api.py")
    wanted = f"{name} and (test_gpu.py or not slow and not strict and not mocks)"
    return ["-m", "", "-k", wanted + (f" and ({keywords})" if keywords else ""), *files]


def run_tests(names, keywords, variables, deadline):
    """Each engine's tests, dealt out to several processes, since JAX compiles on one core."""
    variables = variables | {f"{x}_NUM_THREADS": "1" for x in ("OMP", "OPENBLAS", "MKL")}
    count = max(1, min(os.cpu_count() or 1, _MOST_PROCESSES) // (len(names) + ("jax" in names)))
    shares = [(name, count * (1 + (name == "jax"))) for name in names]
    jobs = [(name, f"{n}/{total}") for name, total in shares for n in range(total)]

    def run(job):
        words = ["-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "-p", __spec__.name]
        return python(words + selection(job[0], keywords), variables | {"SHARE": job[1]}, deadline)

    passed = True
    with ThreadPoolExecutor(len(jobs)) as pool:
        for (name, share), (succeeded, text) in zip(jobs, pool.map(run, jobs), strict=True):
            print(f"{name} {share}:", text.splitlines()[-1] if succeeded else text, flush=True)
            passed &= succeeded
    return passed


def pytest_collection_finish(session):
    """As a plugin of pytest, keep this process's share of the tests."""
    index, count = map(int, os.environ["SHARE"].split("/"))
    session.items[:] = session.items[index::count] or session.items[:1]  # none would be a failure


def run_figures(engines, bond, chi, variables, deadline):
    """One engine at a time, so that none disturbs another's clock."""
    print(f"\nContraction and single-mode energy at X, D = {bond}, χ = {chi}\n")
    print("| engine | device | first run | second run | device peak | off NumPy's by |")
    print("| --- " * 6 + "|")
    passed, reference = True, float("nan")
    for n, (name, about) in enumerate(engines.items()):
        mine = deadline - 0.1 * (len(engines) - n - 1) * (deadline - time.monotonic())
        run = answer(timed, (name, about["device"], bond, chi), variables, mine)
        cells = [run.get("error")]
        if "error" not in run:
            reference = run["energy"] if name == "numpy" else reference
            peak, off = run["peak"] and f"{run['peak'] / 2**20:.0f} MiB", run["energy"] - reference
            cells = [*(f"{x:.1f} s" for x in run["seconds"]), peak or "", f"{abs(off):.0e}"]
        passed &= "error" not in run and abs(off) < 1e-6
        print("|", " | ".join([f"{name} {about['version']}", about["device"], *cells]), "|")
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition(":")[0])
    add = parser.add_argument
    add("--backend", help="these engines, with commas between; by default all that find a GPU")
    add("--device", default="cuda", help="such as cuda:1, or cpu to try this command out")
    add("--minutes", type=float, default=9.5, help="what is unfinished by then fails")
    add("--size", nargs=2, type=int, default=[4, 48], metavar=("D", "CHI"), help="for the figures")
    add("-k", dest="keywords", help="only the tests that match, as in pytest")
    args, start = parser.parse_args(), time.monotonic()
    sys.stdout.reconfigure(line_buffering=True, errors="replace")
    halfway, deadline = (start + 60 * args.minutes * share for share in (_TESTS_SHARE, 1))
    if shutil.which("nvidia-smi"):
        subprocess.run(["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv"])
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        variables, engines = installed(Path(folder)) | {"TNEXCI_DEVICE": args.device}, {}
        names, passed = (args.backend or "cupy,torch,jax").split(","), True
        for name in ["numpy", *names]:
            device = {"numpy": "cpu", "strict": "cuda"}.get(name, args.device)
            about = answer(started, (name, device), variables, halfway)
            if "error" in about:
                print(f"{name} is NOT CHECKED: {about['error']}")
                passed &= not args.backend and "is not installed" in about["error"]
            else:
                engines[name] = about
        if not (names := [name for name in names if name in engines]):
            return "FAILED: no engine can run here"
        passed &= run_tests(names, args.keywords, variables, halfway)
        passed &= run_figures(engines, *args.size, variables, deadline)
    verdict = f"{', '.join(names)} on {args.device}, in {time.monotonic() - start:.0f} s"
    print(f"\n{'PASSED' if passed else 'FAILED'}: {verdict}")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
