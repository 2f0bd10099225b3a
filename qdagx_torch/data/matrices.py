"""Matrices with a row per gene and a column per sample: GCT, GEO, cBioPortal and Xena."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError
from .cells import has_ids, is_missing, is_text, is_word, key
from .files import GEO_BEGIN, Row
from .ids import ACCESSION, UNNAMED, index_by, is_label, mostly
from .messages import listing, quoted, warn

GCT = ("#1.2", "#1.3")
FEATURE_NAME = re.compile(
    r"(gene|protein|probe|feature|variable|response|antibody|metabolite|transcript|hugo|ensembl|entrez)s?"
    r"([\W_]?(gene)?[\W_]?(id|name|symbol))?|symbol",
    re.IGNORECASE,
)
# What the repositories call the first column of a matrix. A plain "gene" may well label a table's rows.
_CORNER = re.compile(
    r"hugo_symbol|entrez_gene_id|(composite[ .]element|hybridization)[ .]ref|id_ref|entity_stable_id"
    r"|geneset_id|ensembl_id",
    re.IGNORECASE,
)
_ANNOTATION = re.compile(
    rf"{_CORNER.pattern}|{FEATURE_NAME.pattern}|name|description|identifier|url|cytoband|locus[ ._]id"
    r"|chr(om(osome)?)?|start|end|strand|length",
    re.IGNORECASE,
)
_PROBE = re.compile(
    r"ENS[A-Z]*[GTP]\d{6,}.*|\d+(_[a-z])?_at|ILMN_\d+|cg\d{8}|A_\d\d_P\d+|[NX][MRP]_\d{6,}.*|HMDB\d+"
    r"|[a-z]{3}-(mir|let)-.+|(gene|protein|probe|metabolite|transcript)[\W_]?\d+",
    re.IGNORECASE,
)
# What other tools call the column of variables. A compound or a taxon may also be the individual.
_MAY_NAME_FEATURES = re.compile(
    r"((majority|pg)[\W_])?(gene|protein|peptide|probe([\W_]?set)?|mirna|uniprot|metabolite|compound|analyte"
    r"|lipid|marker|assay|feature|tracking|target|otu|asv|taxon|#otu)s?([\W_]?(id|name|group|accession)s?)?",
    re.IGNORECASE,
)
_WELL_KNOWN_GENE = re.compile(
    r"(TP53|AKT[123]?|EGFR|[KNH]RAS|BRAF|MTOR|PTEN|MYC|ERBB[23]|BRCA[12]|PIK3CA|MAPK\d+|MAP2K\d|RB1|CDKN\d."
    r"|CCN[ABDE]\d|CDK\d|ESR1|STAT\d|CTNNB1|CDH\d|BCL2|CASP\d|VEGFA|TNF|IL\d+[AB]?|GAPDH|ACTB|A1BG|A2M"
    r"|YWHA.|EIF4EBP1|RPS6|SMAD\d|GSK3B|STK11|KEAP1|NOTCH\d|JAK\d|MDM2|MKI67)([|].*|_p[STY]\d.*)?",
    re.IGNORECASE,
)
_SYMBOL = re.compile(r"[A-Z][A-Za-z]*\d[A-Za-z\d]{0,4}|[A-Z]{3,7}")
_SAMPLE = re.compile(
    r"(sample|patient|subject|donor|mouse|individual|participant|specimen|tumou?r)[\W_]?[a-z]?\d+.*", re.I
)
_SHORT_SAMPLE = re.compile(r"(s|p|pt|case|ctrl|control|normal|treated|wt|ko|rep)[\W_]?\d{1,4}", re.IGNORECASE)
_SAMPLED_ROWS = 200


def published_rows(rows: list[Row], path: Path) -> tuple[list[Row], int | None] | None:
    """The header and data of a GCT or GEO file, and how many columns a GCT says are no samples. Else None."""
    if rows[0].cells[0] in GCT and not any(rows[0].cells[1:]):
        return _gct_rows(rows, path)
    marks = [row.cells[0].lower() for row in rows]
    begin = next((k for k, mark in enumerate(marks) if GEO_BEGIN.match(mark)), None)
    if begin is None and not marks[0].startswith("!series_"):
        return None
    end = None if begin is None else marks[begin].replace("begin", "end")
    if begin is None or end not in marks[begin:]:
        raise InputError(
            f"{path} is cut short: a GEO table stands between the lines !series_matrix_table_begin and "
            "!series_matrix_table_end. Download it again."
        )
    if len(table := rows[begin + 1 : marks.index(end, begin)]) < 2:
        raise InputError(f"The GEO table in {path} has no values. Use the series' supplementary files.")
    return table, None


def _gct_rows(rows: list[Row], path: Path) -> tuple[list[Row], int]:
    old = rows[0].cells[0] == "#1.2"
    counts = " ".join(rows[1].cells).split() if len(rows) > 2 else []
    if len(counts) != (2 if old else 4) or not all(map(str.isdecimal, counts)):
        raise InputError(
            f"{path} begins like a GCT file, so its second line must count the rows and the samples"
            f"{'' if old else ', then the annotations of each'}, and a table must follow."
        )
    genes, samples, side, top = [*map(int, counts), 1, 0][:4]
    header, body = rows[2], rows[3:]
    width = max(k + 1 for k, cell in enumerate(header.cells) if cell)
    if (len(body), width) != (top + genes, 1 + side + samples) or not genes * samples:
        raise InputError(
            f"Line {rows[1].line} of the GCT file {path} declares {genes} rows and {samples} samples, but "
            f"besides the annotations it has {len(body) - top} and {width - 1 - side}. "
            "Correct that line or, if the file is cut short, copy it again."
        )
    if taken := [name for name in header.cells[: 1 + side] if ACCESSION.fullmatch(name)]:
        raise InputError(
            f"By the counts in line {rows[1].line} of the GCT file {path}, the samples {listing(taken)} are "
            "annotations. Correct that line, or restore the columns that name and describe the rows."
        )
    return [header, *body[top:]], 1 + side


def is_matrix_header(names: Sequence[str]) -> bool:
    """Whether a repository's name for genes leads the row, or its sample accessions fill it."""
    corner = next((name for name in names[:2] if not UNNAMED.fullmatch(name)), "")
    samples = [name for name in names[1:_SAMPLED_ROWS] if not _ANNOTATION.fullmatch(name)]
    return bool(samples) and bool(_CORNER.fullmatch(corner) or mostly(ACCESSION, samples, 0.75))


def is_matrix(frame: pd.DataFrame) -> bool:
    """Whether the individuals are beyond doubt in the columns."""
    if not frame.size:
        return False
    names, labels = [*map(key, frame.columns[:_SAMPLED_ROWS])], frame.iloc[:_SAMPLED_ROWS, 0]
    if has_ids(frame.index):
        names, labels = [key(frame.index.name or ""), *names], frame.index[:_SAMPLED_ROWS]
    if mostly(ACCESSION, labels):
        return False
    # Xena writes "sample" above the genes, to name the row of samples beside it.
    is_xena = names[0].lower() in ("sample", "xena_sample") and _are_numbered_samples(names[1:])
    return (is_xena and _lists_features(labels, names[1:])) or is_matrix_header(names)


def looks_transposed(frame: pd.DataFrame) -> str:
    """Why the individuals may be in the columns. Empty if nothing suggests it."""
    rows, columns = frame.index[:_SAMPLED_ROWS], frame.columns[:_SAMPLED_ROWS]
    if any(mostly(kind, columns) and not mostly(kind, rows) for kind in (ACCESSION, _SAMPLE)):
        return f"its columns are named like samples ({listing(frame.columns)})"
    if _lists_features(rows, columns):
        return f"its rows are named like genes ({listing(frame.index)})"
    if _MAY_NAME_FEATURES.fullmatch(key(frame.index.name)):
        return f"its rows are labelled {quoted(frame.index.name)}"
    return ""


def _are_numbered_samples(names: Any) -> bool:
    return mostly(_SHORT_SAMPLE, names) or mostly(_SAMPLE, names)


def _lists_features(rows: Any, columns: Any) -> bool:
    def stems(labels: Any) -> set[str]:
        return {re.sub(r"\d+", "", key(label)) for label in labels}

    if any(kind.fullmatch(key(name)) for name in columns for kind in (_PROBE, _WELL_KNOWN_GENE)):
        return False
    # Individuals are mostly numbered under one or two stems. Gene symbols have many.
    if mostly(_PROBE, rows) or len(stems(filter(_WELL_KNOWN_GENE.fullmatch, map(key, rows)))) > 1:
        return True
    symbols = mostly(_SYMBOL, rows) and (len(stems(rows)) > max(4, len(rows) / 2) or stems(rows) == {"G"})
    return symbols and _are_numbered_samples(columns)


def by_variable(frame: pd.DataFrame, name: str, leading: int | None, naming: int | None) -> pd.DataFrame:
    """A matrix without the columns that describe the variables, and with a different name for each row.

    Args:
        leading: How many columns are no samples, if the file says so.
        naming: The position of the column that the user chose for the names.
    """
    if has_ids(frame.index):
        frame, naming = frame.reset_index(allow_duplicates=True), 0 if naming is None else naming + 1
    notes = _annotations(frame, name) if leading is None else [*range(leading)]
    if naming is not None:
        notes = [naming, *(k for k in notes if k != naming)]
    elif len(notes) > 1 and UNNAMED.fullmatch(key(frame.columns[0])) and not is_text(frame.iloc[:, 0]):
        notes = notes[1:] + notes[:1]  # row numbers
    if naming is None and leading is None:
        notes.sort(key=lambda k: key(frame.columns[k]).lower() != "hugo_symbol")
    samples = frame.iloc[:, sorted({*range(frame.shape[1])} - {*notes})]
    if not notes:
        return samples
    # cBioPortal leaves the symbol empty where a gene has only an Entrez ID.
    labels = [
        next((key(cell) for cell in cells if not is_missing(cell)), "unnamed")
        for cells in frame.iloc[:, notes[:2]].to_numpy(dtype=object)
    ]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        seen: Counter[str] = Counter()
        for k, label in enumerate(labels):
            seen[label] += 1
            labels[k] = label if seen[label] == 1 else f"{label} ({seen[label]})"
        warn(
            f"Duplicate names in {name}: {listing(repeated)}. Each row is kept, and the later ones are "
            f"numbered, like {quoted(repeated[0] + ' (2)')}."
        )
    samples = samples.set_axis(index_by(pd.DataFrame({"name": labels}), 0).index, axis=0)
    # Firehose has a second header, which names the quantity.
    second_header = (
        _ANNOTATION.fullmatch(labels[0]) and samples.iloc[0].nunique() == 1 and is_text(samples.iloc[0])
    )
    return samples[1:] if second_header else samples


def _annotations(frame: pd.DataFrame, name: str) -> list[int]:
    names, top = [*map(key, frame.columns)], frame[:_SAMPLED_ROWS]
    others = [k for k, label in enumerate(names) if not ACCESSION.fullmatch(label)]
    accessions = 2 * len(others) < len(names)
    last_sample = max({*range(len(names))} - {*others}, default=-1)
    of_numbers = not any(map(is_word, top.iloc[:, last_sample]))
    notes: list[int] = []
    for k in others:
        if (
            _ANNOTATION.fullmatch(names[k])
            or UNNAMED.fullmatch(names[k])
            or (k == 0 and is_label(top.iloc[:, 0]))
            or (of_numbers and (accessions or k == len(notes)) and is_text(top.iloc[:, k]))
        ):
            notes.append(k)
    if accessions and (odd := [names[k] for k in others if k not in notes]):
        warn(f"The columns {listing(odd)} of {name} are read as individuals, though named unlike the rest.")
    return notes
