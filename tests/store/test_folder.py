"""The run folder's files: atomic, versioned and checked."""

import enum
import pathlib
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchgal.errors import InputError
from torchgal.store import CHECKPOINT, FORMAT, POLICY, RunFolder, atomic, check_free

NUMBERS = torch.arange(200, dtype=torch.float64)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = RunFolder(tmp_path_factory.mktemp("run"))
    folder.save(CHECKPOINT, {"numbers": NUMBERS})
    return folder, (folder.path / CHECKPOINT).read_bytes()


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_a_flipped_byte_or_a_lost_end_is_refused_or_harmless(saved, place, cut):
    folder, data = saved[0], bytearray(saved[1])
    at = int(place * len(data))
    data[at] ^= 0x10
    (folder.path / CHECKPOINT).write_bytes(data[:at] if cut else data)
    try:
        assert torch.equal(folder.load(CHECKPOINT)["numbers"], NUMBERS) and not cut
    except InputError as error:
        assert "checkpoint.pt is damaged" in str(error)


@pytest.mark.parametrize(
    ("content", "why"),
    [
        ({"format": FORMAT + 1, "kind": POLICY}, "upgrade torchgal"),
        ({"format": FORMAT, "kind": CHECKPOINT}, "holds something else"),
        ({"format": FORMAT, "kind": POLICY, "path": pathlib.PurePosixPath("a")}, "more than plain data"),
        ([1, 2], "no format version"),
    ],
)
def test_other_files_are_refused(content, why, tmp_path):
    torch.save(content, tmp_path / POLICY)
    with pytest.raises(InputError, match=why):
        RunFolder(tmp_path).load(POLICY)


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(InputError, match="cannot write .*No space"), atomic(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


def test_a_folder_in_use_or_holding_someone_elses_files_is_refused(tmp_path):
    with RunFolder(tmp_path).locked(), pytest.raises(InputError, match="another run"), RunFolder(tmp_path).locked():
        pass
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="not a run folder, but holds report.html"):
        check_free(RunFolder(tmp_path), resume=False, overwrite=True)
    with pytest.raises(InputError, match="is a file"):
        check_free(RunFolder(tmp_path / "report.html"), resume=False, overwrite=False)


class Side(enum.StrEnum):
    BUY = "buy"


SCALARS = [np.float64(1.5), np.float32(0.25), np.int8(-3), np.uint64(7), np.True_, np.str_("Öl"), np.str_("")]


def test_whatever_is_saved_can_be_loaded(tmp_path):
    others = [Fraction(1, 4), Side.BUY, torch.Size([2]), np.array([1.0, 2.0]), np.longdouble(2), {np.str_("a"): 1}]
    RunFolder(tmp_path).save(POLICY, {"values": SCALARS + others})
    assert RunFolder(tmp_path).load(POLICY)["values"] == [*SCALARS, 0.25, "buy", (2,), [1.0, 2.0], 2.0, {"a": 1}]


def test_numpy_scalars_that_were_saved_as_such_load_as_pythons_own(tmp_path):
    torch.save({"format": FORMAT, "kind": POLICY, "values": SCALARS}, tmp_path / POLICY)
    values = RunFolder(tmp_path).load(POLICY)["values"]
    assert values == SCALARS and [type(each) for each in values] == [float, float, int, int, bool, str, str]
    torch.save({"format": FORMAT, "kind": POLICY, "values": np.array([print])}, tmp_path / POLICY)
    with pytest.raises(InputError, match="more than plain data"):
        RunFolder(tmp_path).load(POLICY)
