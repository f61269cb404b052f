import io
import pickle
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunvane.core.errors import InputError
from sunvane.core.site import Site
from sunvane.engine import model_files
from sunvane.models.forecasting import FittedModel
from sunvane.storage import model_store
from sunvane.storage.archive import Archive
from sunvane.storage.folder import Folder, safe_name
from support.fleet import WIND

FITTED = FittedModel("climatology", 1, True, {"mean": np.array(2.0), "names": np.array(["ghi"])})


@pytest.mark.parametrize("location", ["{}", "memory://{}"])
def test_a_model_is_named_by_its_content(tmp_path, location):
    models = model_store.ModelStore(location.format(tmp_path))
    version = models.save(FITTED)
    assert models.save(models.load(version)) == version
    assert models.load(version).learned["mean"] == 2


def test_a_damaged_or_missing_model_is_named(tmp_path):
    models = model_store.ModelStore(str(tmp_path))
    version = models.save(FITTED)
    (tmp_path / f"{version}.npz").write_bytes(b"x")
    with pytest.raises(model_files.ModelFileError, match="damaged"):
        models.load(version)
    with pytest.raises(model_files.ModelFileError, match="missing"):
        models.load("0" * 24)


def test_a_pickle_in_a_model_file_is_not_loaded():
    data = io.BytesIO(model_files.pack(FITTED))
    with zipfile.ZipFile(data, "a") as archive:
        archive.writestr("more.npy", pickle.dumps([1]))
    with pytest.raises(ValueError, match="pickle"):
        model_files.unpack(data.getvalue())


def test_a_later_model_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(model_files, "FORMAT", 99)
        data = model_files.pack(FITTED)
    with pytest.raises(model_files.ModelFileError, match="later Sunvane"):
        model_files.unpack(data)


def test_an_archive_refuses_to_mix_units(tmp_path):
    Archive(str(tmp_path)).register([Site(**WIND)])
    with pytest.raises(InputError, match="unit is kW"):
        Archive(str(tmp_path)).register([Site(**WIND, unit="kW")])


@given(st.text(min_size=1), st.text(min_size=1))
def test_any_id_is_one_distinct_part_of_a_path(a, b):
    assert not set(safe_name(a)) & set("/\\.: *")
    assert (safe_name(a).lower() == safe_name(b).lower()) == (a == b)


def test_a_write_that_fails_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    folder = Folder(str(tmp_path))
    folder.write("a", b"old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        folder.write("a", b"new")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]
