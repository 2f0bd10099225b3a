"""The kernel under the Tritons that older releases of torch bring.

QDAGX_OLD_TRITONS names a folder with a subfolder for each version, as .ci/run makes it.
"""

import json
import os
from pathlib import Path

import pytest

from qdagx_torch.runtime.devices import OLDEST_TRITON
from tests.runtime.small import python

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("version", ["{}.{}".format(*OLDEST_TRITON), "3.6"])
def test_the_kernel_compiles_and_its_variants_share_no_binary(version, tmp_path):
    if not (folder := os.environ.get("QDAGX_OLD_TRITONS")):
        pytest.skip("QDAGX_OLD_TRITONS names no folder of older Tritons: see .ci/run")
    environment = {"PYTHONPATH": str(Path(folder, version)), "TRITON_CACHE_DIR": str(tmp_path)}
    report = json.loads(python("from tests.sampler.unlaunched import main; main()", **environment))
    assert report["version"].startswith(f"{version}.")
    assert report["keys"] == report["variants"]
    assert report["binaries"] and all(arch == 80 and size > 0 for arch, size in report["binaries"])
