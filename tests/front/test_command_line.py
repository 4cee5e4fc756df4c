import csv
import errno
import io
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import cohortia
from cohortia.library import bundled
from lifehistory import kernel
from tests.support import command

DECAY = """
format = 1
[parameters]
mu = 0.5
[population.p]
initial = [{ density = 1 }]
events.death = { rate = "mu", dies = true }
[outputs]
n = "total(1)"
[run]
until = 2
every = 1
"""


@pytest.fixture(autouse=True)
def decay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "decay.toml"
    path.write_text(DECAY)
    return path


def table(text):
    rows = list(csv.DictReader(line for line in io.StringIO(text) if not line.startswith("#")))
    return {name: [float(row[name] or "nan") for row in rows] for name in rows[0]}


def test_the_table_goes_to_standard_output_and_the_rest_does_not():
    done = command("run decay.toml --set mu=1/4")
    assert done.status == 0
    assert done.out.splitlines()[0] == "t,n"
    assert table(done.out)["n"] == pytest.approx(np.exp([0, -0.25, -0.5]), abs=1e-3)
    assert "estimated error" in done.err


@pytest.mark.parametrize(("until", "every", "times"), [(10, 3, [0, 3, 6, 9, 10]), (0.3, 0.1, [0, 0.1, 0.2, 0.3])])
def test_rows(until, every, times):
    assert table(command(f"run decay.toml --until {until} --every {every}").out)["t"] == times


def test_an_unseeded_run_reports_the_seed_that_repeats_it():
    line = "run decay.toml --method ibm --volume 100 --replicates 2 --workers 1"
    first = command(line)
    seed = first.err.split("seed ")[1].split(";")[0]
    assert first.out.startswith("t,replicate,n\n")
    assert command(f"{line} --seed {seed}").out == first.out


def test_set_compiles_nothing():
    command("run decay.toml")
    compiled = kernel._compile.cache_info().misses
    assert command("run decay.toml --set mu=0.7").status == 0
    assert kernel._compile.cache_info().misses == compiled


def test_models_lists_them_and_prints_one_that_loads():
    assert [line.split()[0] for line in command("models").out.splitlines()] == list(bundled())
    assert cohortia.Model.from_toml(command("models daphnia").out).spec == cohortia.load("daphnia").spec


def test_check_says_which_methods_apply_and_why_others_do_not():
    methods = command("check noisy_growth").out.split("Methods\n")[1]
    assert [line.split()[:2] for line in methods.splitlines()[:2]] == [["ebt", "no:"], ["pde", "yes:"]]
    assert "at random" in methods


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("run decay.tml", "Did you mean 'decay.toml'?"),
        ("run dafnia", "Did you mean 'daphnia'?"),
        ("models dafnia", "Did you mean 'daphnia'?"),
        ("run decay.toml --set muu=1", "Did you mean 'mu'?"),
        ("run decay.toml --set mu", "name=value"),
        ("run decay.toml --set mu=nan", "mu=nan"),
        ("run decay.toml --method ebtt", "Did you mean 'ebt'?"),
        ("run decay.toml --until -1", "greater than 0"),
        ("run decay.toml --every 1e-9", "--limit rows="),
        ("run decay.toml --limit rose=5", "Did you mean 'rows'?"),
        ("run decay.toml --tol 0", "greater than 0"),
        ("run decay.toml --method ibm --seed -1", "whole number"),
        ("run decay.toml --out result.txt", ".csv or .nc"),
        ("run decay.toml --out nowhere/result.csv", "no folder"),
        ("run noisy_growth --method ebt", "Use --method pde"),
        ("run decay.toml --untill 3", "--until"),
    ],
)
def test_bad_input_gets_status_2_and_a_remedy(line, said):
    done = command(line)
    assert (done.status, done.out) == (2, "")
    assert said in done.err


@pytest.mark.parametrize("verb", ["check", "run", "compare", "demography", "equilibrium"])
def test_a_wrong_model_gets_one_message_with_file_key_and_remedy(verb, decay):
    decay.write_text(DECAY.replace('"mu"', '"mu * aeg"'))
    done = command(f"{verb} decay.toml")
    assert done.status == 2
    (message,) = done.err.splitlines()
    assert message.startswith("error: decay.toml: population.p.events.death.rate: ")
    assert "Did you mean 'age'?" in message


def test_a_failed_run_keeps_its_rows_and_spares_an_older_result(decay, tmp_path):
    command("run decay.toml --out result.csv")
    older = (tmp_path / "result.csv").read_bytes()
    decay.write_text(DECAY.replace('"mu"', '"1.5 - t"'))
    done = command("run decay.toml --out result.csv")
    assert done.status == 4
    assert "result.partial.csv" in done.err
    assert (tmp_path / "result.csv").read_bytes() == older
    assert cohortia.load_result("result.partial.csv").t.tolist() == [0, 1]


@pytest.mark.parametrize("flag", ["--out result.csv", "--out result.nc", "--plot result.png"])
def test_a_full_disk_leaves_the_older_file_whole(flag, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    target = tmp_path / flag.split()[1]
    target.write_text("older")
    monkeypatch.setattr(os, "fsync", full)
    done = command(f"run decay.toml {flag}")
    assert done.status == 4
    assert "Free space" in done.err
    assert target.read_text() == "older"
    assert {path.name for path in tmp_path.iterdir()} == {"decay.toml", target.name}


def test_a_terminal_does_not_obey_a_models_text(decay):
    decay.write_text('about = "\\u001b[2Jgone"\n' + DECAY)
    assert "\\x1b[2Jgone" in command("check decay.toml").out


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT to a process group")
def test_ctrl_c_keeps_finished_replicates_and_the_same_command_resumes(tmp_path):
    line = "run decay.toml --method ibm --volume 3e5 --dt 0.02 --replicates 60 --workers 1 --seed 5 --out result.csv"
    process = subprocess.Popen(
        [sys.executable, "-m", "cohortia", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background jobs ignore it
    )
    store = tmp_path / "result.csv.replicates"
    while process.poll() is None and sum(path.is_file() for path in store.rglob("[!.]*")) < 4:
        time.sleep(0.01)
    os.killpg(process.pid, signal.SIGINT)
    said = process.communicate()[1]
    assert process.returncode == 130
    assert "Traceback" not in said
    kept = cohortia.load_result("result.csv")
    assert 0 < len(kept.replicates) < 60
    assert command(line).status == 0
    whole = cohortia.load_result("result.csv")
    assert whole.replicates == list(range(60))
    assert whole["n"][kept.replicates].tolist() == kept["n"].tolist()
    assert not store.exists()


def test_help_imports_no_heavy_library():
    script = "import sys, atexit; atexit.register(lambda: print(*sys.modules)); from cohortia.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "--help"], capture_output=True, text=True, check=True)
    assert "equilibrium" in done.stdout
    assert not {"numpy", "numba", "mesa", "matplotlib", "pydantic", "rich"} & set(done.stdout.split())


def test_a_users_own_ibm_file_is_named_in_one_line(tmp_path):
    (tmp_path / "ibm.py").write_text("print('this must not run')")
    done = subprocess.run([sys.executable, "-c", "import cohortia"], capture_output=True, text=True)
    assert done.stdout == ""
    assert done.stderr.splitlines()[-1].endswith("ibm.py hides Cohortia's own package 'ibm'. Rename it.")
