"""Input files as people have them."""

import bz2
import gzip

import numpy as np
import pytest
from petsc4py import PETSc

from petsc_sstep.cli import files

from ..support import as_scipy, convection, gather, vec

pytestmark = pytest.mark.serial

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = f"{BANNER}% a comment\n3 3 4\n1 1 1.5e0\n2 2 -2.5e-1\n3 1 7\n3 3 4.0e+2\n"
VALUES = [[1.5, 0, 0], [0, -0.25, 0], [7, 0, 400]]
FORMS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "upper case": CLEAN.upper().encode(),
    "lower case": CLEAN.lower().encode(),
    "fortran": CLEAN.replace("e0", "D+00").replace("e-1", "d-01").encode(),
    "blank lines": ("\n" + CLEAN.replace("\n", "\n  \n")).encode(),
    "spaces and tabs": CLEAN.replace(" ", " \t").replace("\n", " \n ").encode(),
    "no last newline": CLEAN.strip().encode(),
    "plus signs": CLEAN.replace(" 7", " +7.").encode(),
    "late comment": (CLEAN + "% the end\n").encode(),
    "long comment": CLEAN.replace("a comment", "x" * 200000).encode(),
    **{
        f"{name} accents": CLEAN.replace("a c", "é\xa0ü").encode(name)
        for name in ("utf-8", "cp1252")
    },
}
STORAGE = {
    "coordinate real symmetric\n2 2 2\n1 1 1\n2 1 3": [[1, 3], [3, 0]],
    "coordinate real symmetric\n2 2 2\n1 1 1\n1 2 3": [[1, 3], [3, 0]],
    "coordinate real skew-symmetric\n2 2 1\n2 1 3": [[0, -3], [3, 0]],
    "coordinate complex hermitian\n2 2 2\n1 1 1 0\n2 1 3 4": [[1, 3 - 4j], [3 + 4j, 0]],
    "coordinate pattern symmetric\n2 2 2\n1 1\n2 1": [[1, 1], [1, 0]],
    "coordinate integer general\n2 2 2\n1 2 -5\n2 1 3": [[0, -5], [3, 0]],
    "coordinate real general\n2 2 0": [[0, 0], [0, 0]],
    "array real general\n2 2\n1\n2\n3\n4": [[1, 3], [2, 4]],
    "array integer symmetric\n2 2\n1\n2\n4": [[1, 2], [2, 4]],
    "array real skew-symmetric\n3 3\n1\n2\n3": [[0, -1, -2], [1, 0, -3], [2, 3, 0]],
    "array complex hermitian\n2 2\n1 0\n2 1\n4 0": [[1, 2 - 1j], [2 + 1j, 4]],
}
DAMAGED = {
    "is empty": b"",
    "banner is missing": CLEAN.removeprefix(BANNER).encode(),
    "banner has 'quaternion'": CLEAN.replace("real", "quaternion").encode(),
    "size line is missing": BANNER.encode(),
    "should give the rows, columns and entries": CLEAN.replace("3 3 4\n", "3 3\n").encode(),
    "truncated: it has 3 of the 4": CLEAN.removesuffix("3 3 4.0e+2\n").encode(),
    "truncated in line 7": CLEAN[:-2].encode(),
    "compressed data is truncated": gzip.compress(CLEAN.encode())[:-12],
    "beyond the 4 entries": (CLEAN + "1 2 3\n").encode(),
    "line 4 should be 3 plain finite numbers": CLEAN.replace("1.5e0", "1,5").encode(),
    "line 6 should be 3 plain finite numbers": CLEAN.replace(" 7", " nan").encode(),
    "too large for double": CLEAN.replace("e+2", "e999").encode(),
    r"entry \(0, 1\) is outside": CLEAN.replace("3 1 7", "0 1 7").encode(),
    "both triangles": CLEAN.replace("general", "symmetric").replace("2 2 -", "1 3 -").encode(),
    "over the limit of 1000;.*--max-size": CLEAN.replace(
        "3 3 4\n", "3 3 99999999999999\n"
    ).encode(),
    "over the limit": np.array([1211216, 2**30, 2**30, 5], ">i4").tobytes(),
    "truncated: the file ends inside": np.array([1211216, 3, 3, 3, 1], ">i4").tobytes(),
    "damaged: the row lengths": np.array([1211216, 1, 1, 1, 1, 7, 0, 0], ">i4").tobytes(),
    "should hold 2 values": np.array([1211214, 2, 0, 0], ">i4").tobytes(),
}


def read(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    return [matrix.toarray() for matrix in files.read(str(tmp_path / "file"), 1000)]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, FORMS[form]), [VALUES])


@pytest.mark.parametrize("text", STORAGE)
def test_every_storage(tmp_path, text):
    content = f"%%MatrixMarket matrix {text}\n".encode()
    np.testing.assert_array_equal(read(tmp_path, content), [STORAGE[text]])


@pytest.mark.parametrize("cause", DAMAGED)
def test_damage_is_named_in_one_line(tmp_path, cause):
    with pytest.raises(ValueError, match=f"^[^\n]*file: [^\n]*{cause}[^\n]*$"):
        read(tmp_path, DAMAGED[cause])


def test_what_petsc_writes(tmp_path):
    A = convection(4)
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "system"), "w")
    A.view(viewer)
    vec(A).view(viewer)
    viewer.destroy()
    matrix, b = read(tmp_path, gzip.compress((tmp_path / "system").read_bytes()))
    np.testing.assert_array_equal(matrix, as_scipy(A).toarray())
    np.testing.assert_array_equal(b[:, 0], gather(vec(A)))


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("values", [np.array([2, 3], ">f8"), np.array([2j, 3], ">c16")])
def test_binary_files_of_other_builds(tmp_path, index, values):
    header = np.array([1211216, 2, 2, 2, 1, 1, 1, 0], index).tobytes()
    (matrix,) = read(tmp_path, header + values.tobytes())
    np.testing.assert_array_equal(matrix, [[0, values[0]], [3, 0]])
