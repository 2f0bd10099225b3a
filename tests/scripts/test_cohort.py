from pathlib import Path

import pandas as pd
import pytest
from common.cohort import read_cohort

from qdagx_torch import InputError
from tests.scripts.cohorts import NAMES, WIDTHS, write_cohort

DATA = Path(__file__).parents[3] / "shared" / "data"
FIRST = "mRNA_and_methylation/mRNA_methylation_protein_1.csv"


def test_names_with_commas_and_ragged_covariates(tmp_path):
    cohort = read_cohort(write_cohort(tmp_path))
    assert list(cohort.y.columns) == NAMES
    for name, (methylation, mrna) in zip(NAMES, WIDTHS, strict=True):
        kinds = cohort.kinds[cohort.covariates_of[name]].tolist()
        assert kinds == ["methylation"] * methylation + ["mRNA"] * mrna


@pytest.mark.parametrize(
    ("file", "edit", "message"),
    [
        ("protein_names.csv", lambda lines: lines[1:], "3 names"),
        ("protein_RPPA.csv", lambda lines: ["a,b,c,d", *lines], "without a header"),
        (FIRST, lambda lines: lines[1:], "79 rows"),
        (FIRST, lambda lines: ["7,0.5,1", *lines[1:]], "between 0 and 1"),
        (FIRST, lambda lines: ["0.5,,1", *lines[1:]], "row 1, column 2"),
    ],
)
def test_faults_are_named(tmp_path, file, edit, message):
    path = write_cohort(tmp_path) / file
    path.write_text("\n".join(edit(path.read_text().splitlines())))
    with pytest.raises(InputError, match=message):
        read_cohort(tmp_path)


def test_missing_folder(tmp_path):
    with pytest.raises(InputError, match="protein_names"):
        read_cohort(tmp_path)


@pytest.mark.skipif(not (DATA / "LUAD_Data").exists(), reason="the LUAD data is not beside the repository")
def test_luad_matches_its_tidy_copy():
    cohort = read_cohort(DATA / "LUAD_Data")
    pd.testing.assert_frame_equal(cohort.y, pd.read_csv(DATA / "luad/responses.csv", index_col=0))
    pd.testing.assert_frame_equal(cohort.x, pd.read_csv(DATA / "luad/covariates.csv", index_col=0))
    assert cohort.kinds.value_counts().to_dict() == {"methylation": 127, "mRNA": 71}
