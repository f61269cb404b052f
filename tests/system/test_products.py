import os
import subprocess
import sys
from pathlib import Path

import pytest

from sunvane.config.root import LABELS
from sunvane.products.registry import PRODUCTS


@pytest.mark.slow
def test_a_registered_product_is_published_delivered_archived_and_served(tmp_path):
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("second_product.py"), tmp_path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_no_model_can_take_the_name_under_which_a_product_is_scored():
    assert {label for product in PRODUCTS for label in product.score_labels} <= {*LABELS}
