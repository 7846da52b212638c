"""The command line, in processes of its own."""

import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import petsc_sstep
from benchmarks import launch
from petsc_sstep.cli import files

from ..support import ALL_SCHEMES, COMPLEX, python
from .test_files import BANNER, CLEAN, VALUES, WITH_SIDE, binary

pytestmark = pytest.mark.serial


def cli(line, folder, processes=None):
    (folder / "A.mtx").write_text(CLEAN)
    (folder / "b.mtx").write_text("%%MatrixMarket matrix array real general\n3 1\n1\n2\n3\n")
    return python("-m", "petsc_sstep", *line.split(), cwd=folder, ranks=processes)


@pytest.mark.parametrize(("name", "processes"), [("x.mtx", None), ("x.npy", 2), ("x.dat", 4)])
def test_solve_and_save(tmp_path, name, processes):
    done = cli(f"solve -ksp_rtol 1e-12 A.mtx --rhs b.mtx --save {name}", tmp_path, processes)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("converged (CONVERGED_") == 1
    path = str(tmp_path / name)
    x = np.load(path) if name == "x.npy" else files.read(path, 10)[0].toarray().ravel()
    np.testing.assert_allclose(VALUES @ x, [1, 2, 3])


def test_exit_status_tells_of_no_convergence(tmp_path):
    done = cli("solve laplace3d:8 -ksp_max_it 2", tmp_path, 2)
    assert done.returncode == 1
    assert "did not converge (DIVERGED_ITS) in 2 iterations" in done.stdout


@pytest.mark.parametrize("problem", ["laplace2d:1", "convdiff3d:2"])
def test_tiny_gallery_problems(tmp_path, problem):
    assert cli(f"solve {problem}", tmp_path, 2).returncode == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve nothing.mtx", "no such file, and not one of laplace2d"),
        ("solve laplace3d:x", "must be a positive integer"),
        ("solve laplace3d:9000", "over the limit"),
        ("solve b.mtx", "not square: 3 x 1"),
        ("solve laplace2d:2 --rhs b.mtx", "right-hand side is 3 x 1, but the matrix needs 4 x 1"),
        ("solve A.mtx --save A.mtx", "would overwrite the input"),
        ("solve A.mtx --save no/x.mtx", "cannot be written"),
        ("solve A.mtx -ksp_sstep_step 0", "-ksp_sstep_step must be"),
        ("solve A.mtx -mat_block_size 2", "block size of 2 does not divide the 3 rows"),
        ("compare A.mtx --schemes mgs", "must be one of cgs2"),
        ("compare A.mtx --plot picture.doc", "must end in .png"),
        *[("solve complex.mtx", "entries are complex")] * (not COMPLEX),
    ],
)
def test_bad_input_gets_one_line(tmp_path, line, cause):
    (tmp_path / "complex.mtx").write_text(BANNER.replace("real", "complex") + "1 1 1\n1 1 1 2\n")
    done = cli(line, tmp_path, 2)
    assert done.returncode == 2
    (message,) = (text for text in done.stderr.splitlines() if "petsc" in text.lower())
    assert message.startswith("petsc-sstep: error: ") and cause in message


def test_an_error_of_petscs_own(tmp_path):
    done = cli("solve A.mtx -pc_type nothing", tmp_path, 2)
    assert done.returncode == 2 and "PC type nothing" in done.stderr


def test_compare(tmp_path):
    done = cli("compare convdiff2d:30 -pc_type jacobi --json r.json --plot r.png", tmp_path, 2)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["format"], report["unknowns"], report["ranks"]) == (1, 900, 2)
    runs = {run["solver"]: run for run in report["runs"]}
    assert list(runs) == ["KSPGMRES", *ALL_SCHEMES]
    theirs, ours = runs["KSPGMRES"], runs["two_stage_rand"]
    assert ours["iterations"] == theirs["iterations"]
    assert ours["true_residual"] == pytest.approx(theirs["true_residual"], rel=1e-4)
    assert 4 * ours["reductions"] < theirs["reductions"] < runs["cgs2"]["reductions"]
    assert ours["speed_up"] == theirs["seconds"] / ours["seconds"]
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    assert "-pc_type jacobi" in report["options"] and report["options"] in done.stdout
    pasted = cli(f"solve convdiff2d:30 {report['options']} -ksp_view", tmp_path)
    assert pasted.returncode == 0 and "s-step GMRES" in pasted.stdout


def test_progress_shows_on_a_terminal_only(tmp_path):
    assert "iteration 0" not in cli("solve laplace2d:9", tmp_path).stderr
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "petsc_sstep", "solve", "laplace2d:9"]
    subprocess.run(command, stderr=theirs, env=launch.environment(), timeout=100, check=True)
    assert b"iteration 0, residual norm" in os.read(ours, 1000)


def test_version(tmp_path):
    assert cli("--version", tmp_path).stdout == f"petsc-sstep {petsc_sstep.__version__}\n"


@pytest.mark.parametrize("processes", [None, 2])
@pytest.mark.parametrize(
    ("info", "options", "size"),
    [
        ("-matload_block_size 3\n-vecload_block_size 3\n", "", 3),
        ("-A_matload_block_size 3,3\n", "-mat_type baij", 3),
        ("", "-matload_block_size 3", 3),
        ("-matload_block_size 5\n", "-mat_block_size 3", 3),
        ("-matload_block_size 3\n", "-viewer_binary_skip_info", 1),
    ],
)
def test_the_block_size(tmp_path, processes, info, options, size):
    """Point-block Jacobi is exact only with the right blocks."""
    block = [[4.0, 1, 2], [0, 3, 1], [1, -1, 5]]
    (tmp_path / "A.dat").write_bytes(binary(sparse.block_diag([block] * 5, "csr")))
    (tmp_path / "A.dat.info").write_text(info)
    done = cli(f"solve A.dat -pc_type pbjacobi {options}", tmp_path, processes)
    assert done.returncode == 0, done.stderr
    assert ("in 1 iterations" in done.stdout) == (size == 3)


def test_an_archive_with_its_right_hand_side(tmp_path):
    (tmp_path / "bus.tar.gz").write_bytes(WITH_SIDE["tar.gz"])
    assert cli("solve bus.tar.gz --save x.npy", tmp_path, 2).returncode == 0
    np.testing.assert_allclose(VALUES @ np.load(tmp_path / "x.npy"), [1, 2, 3])
