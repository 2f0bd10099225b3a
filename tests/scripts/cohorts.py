import numpy as np
import pandas as pd

NAMES = ["BAK1", "BID", "RAB11A, RAB11B", "MAPK1, MAPK3"]
WIDTHS = [(2, 1), (0, 1), (1, 2), (1, 1)]  # methylation and mRNA columns


def write_cohort(folder, n=80, slope=1):
    """A small cohort in the authors' layout, in which BID drives BAK1."""
    rng = np.random.default_rng(n)
    y = rng.uniform(-1, 1, size=(n, len(NAMES)))
    y[:, 0] = slope * y[:, 1] + 0.4 * y[:, 0]
    (folder / "mRNA_and_methylation").mkdir(parents=True)
    pd.Series(NAMES).to_csv(folder / "protein_names.csv", header=False, index=False)
    np.savetxt(folder / "protein_RPPA.csv", y, delimiter=",")
    for number, (methylation, mrna) in enumerate(WIDTHS, start=1):
        values = np.hstack([rng.random((n, methylation)), rng.lognormal(size=(n, mrna))])
        path = folder / "mRNA_and_methylation" / f"mRNA_methylation_protein_{number}.csv"
        np.savetxt(path, values, delimiter=",")
    return folder
