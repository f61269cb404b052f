import numpy as np

from sunvane.models.forecasting import FittedModel
from sunvane.storage import paged_models
from sunvane.storage.paged_models import PagedModels


def model(seed):
    rng = np.random.default_rng(seed)
    learned = {
        "weights": rng.random((30, 41), np.float32).T,
        "nodes": rng.integers(0, 9, 1001 * seed, np.int16),
        "names": np.array(["speed_100m"] * 50),
        "mean": np.array(2.0),
    }
    return FittedModel("blend", 1, True, learned, "hill")


def test_paged_models_are_equal_after_release_and_leave_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(paged_models, "_FILE_BYTES", 16_000)
    store = PagedModels(tmp_path)
    paged = [store.page(model(seed)) for seed in range(12)]
    store.release()
    store.close()
    for seed, fitted in enumerate(paged):
        assert not fitted.learned["weights"].flags.owndata
        for name, array in model(seed).learned.items():
            np.testing.assert_array_equal(fitted.learned[name], array, strict=True)
    assert not list(tmp_path.iterdir())


def test_a_model_stays_in_memory_if_no_file_can_be_written(tmp_path, caplog):
    fitted = model(1)
    assert PagedModels(tmp_path / "missing").page(fitted) is fitted
    assert "kept in memory" in caplog.text
