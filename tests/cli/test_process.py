"""What only a process of its own shows: imports, signals, pipes and peak memory."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

HMLE = [sys.executable, "-m", "hmle"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def after(line, expression):
    """Evaluate an expression in a fresh process that has run this command line."""
    script = f"import sys; from hmle.cli.main import main; main({line.split()}); print({expression})"
    return subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1]


def test_help_and_a_plain_fit_import_only_what_they_need(survey):
    assert "'numpy'" not in after("", "list(sys.modules)")
    assert not re.search(
        "'(matplotlib|xarray|distributed|openpyxl)'", after("fit train.csv", "list(sys.modules)")
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_a_large_grid_stays_under_a_gigabyte(run, survey):
    run("fit train.csv -o m.hmle")
    peak = after(
        "predict m.hmle --grid 2000x2000 -o map.nc",
        "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]",
    )
    assert int(peak) * 1024 < 1e9
    assert Path("map.nc").stat().st_size > 2 * 8 * 2000**2


@posix_only
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_ends_a_fit_plainly_and_keeps_the_old_output(run, stop):
    np.save("train.npy", np.random.default_rng(0).random((4000, 3)))
    Path("m.hmle").write_text("old")
    with subprocess.Popen(
        [*HMLE, "fit", "train.npy", "-o", "m.hmle"],
        stderr=subprocess.PIPE,
        text=True,
        # A background job inherits a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert "4,000 rows" in process.stderr.readline()
        process.send_signal(stop)
        said = process.stderr.read()  # a notice or a progress bar may come before the signal
    assert said.endswith("hmle: interrupted\n")
    assert "Traceback" not in said
    assert process.returncode == 128 + stop
    assert Path("m.hmle").read_text() == "old"
    assert len(list(Path().iterdir())) == 2


def disguised(_):
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt as stop:
        raise SystemError("returned a result with an exception set") from stop


def dropped(_):
    type("Finalised", (), {"__del__": lambda _: signal.raise_signal(signal.SIGTERM)})()
    for _ in range(3000):
        time.sleep(0.01)


@posix_only
@pytest.mark.parametrize("work", [disguised, dropped])
def test_an_interrupt_is_not_lost_in_compiled_code(run, monkeypatch, work):
    monkeypatch.setattr("hmle.cli.demo.run", work)
    assert run("demo", 143).err == "hmle: interrupted\n"


@posix_only
def test_a_closed_pipe_is_no_error():
    with subprocess.Popen(
        [*HMLE, "simulate", "-n", "5"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


def test_redirected_output_is_utf8_under_a_legacy_code_page(run, survey, monkeypatch):
    run("fit train.csv -o m.hmle")
    Path("sites.csv").write_text("name,x,y\nŁódź,0.5,0.5\n", encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")  # as Windows sets it for a pipe
    for line, expected in (("whittle --help", "‖k‖"), ("predict m.hmle sites.csv --no-std", "Łódź,0.5")):
        assert expected in subprocess.check_output([*HMLE, *line.split()], encoding="utf-8")


def test_the_demo_beats_the_nearest_neighbour(run):
    kriging, nearest = re.search(r"points: ([\d.]+) m .*: ([\d.]+) m", run("demo --points 300").out).groups()
    assert float(kriging) < 0.9 * float(nearest)
    assert Path("hmle-demo.png").read_bytes().startswith(b"\x89PNG")
