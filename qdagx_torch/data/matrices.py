"""Matrices with a row per gene and a column per sample: GCT, GEO, cBioPortal and Xena."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import has_ids, is_limit, is_missing, is_text, is_word, key
from .delimited import BLANK, Row, Text
from .ids import ACCESSION, UNNAMED, index_by, is_label, mostly
from .messages import listing, quoted, warn

_GEO_LINE = re.compile(rb'^"?(!series_|!dataset_|\^database)', re.IGNORECASE | re.MULTILINE)
_GEO_MARK = re.compile(rb"!(series_matrix|dataset)_table_(begin|end).*", re.IGNORECASE)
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
    r"|chr(om(osome)?)?|start|end|strand|length|position|m/?z|mass|rt|retention[ ._]time",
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
_CELL_LINE = re.compile(  # the commonest, and all as the Cancer Cell Line Encyclopedia names them
    r"A-?549|MCF-?7|HELA|HCT[- ]?116|K-?562|U-?2[- ]?OS|PC-?3|HT-?29|HEP[- ]?G2|HEK-?293T?|A-?375|JURKAT"
    r"|LNCAP|HL-?60|T-?47D|22RV1|DU-?145|(NCI-?H|MDA-?MB|SK-?MEL|OVCAR|HCC|SNU|KYSE)-?\d+"
    r"|[A-Z\d]+_(LUNG|BREAST|SKIN|OVARY|LIVER|KIDNEY|PANCREAS|STOMACH|BONE"
    r"|LARGE_INTESTINE|CENTRAL_NERVOUS_SYSTEM|HAEMATOPOIETIC_\w+)",
    re.IGNORECASE,
)
_XENA_CORNER = re.compile(r"(xena_)?sample", re.IGNORECASE)  # above the genes, to name the samples beside it
_SAMPLED_ROWS = 200


class Gct(NamedTuple):
    start: int  # the position of the first line of values
    leading: int  # how many columns are no samples


def geo_table(content: bytes, path: Path) -> bytes | None:
    """A GEO file's table, below blank lines in place of the description, whose quotes need not pair."""
    if not _GEO_LINE.search(content, endpos=10_000):
        return None
    if len(marks := [*_GEO_MARK.finditer(content)]) < 2:
        raise InputError(
            f"{path} is cut short: a GEO table stands between the lines !series_matrix_table_begin and "
            "!series_matrix_table_end. Download it again."
        )
    table = content[marks[0].end() : content.rfind(b"\n", 0, marks[1].start()) + 1]
    if b"\n" not in table.strip(BLANK):
        raise InputError(f"The GEO table in {path} has no values. Use the series' supplementary files.")
    return b"\n" * content.count(b"\n", 0, marks[0].end()) + table


def gct_layout(text: Text, rows: list[Row]) -> Gct | None:
    """What a GCT file says of itself in its first `rows`, checked."""
    if rows[0].cells[0] not in ("#1.2", "#1.3") or rows[0].filled > 1:
        return None
    old, path = rows[0].cells[0] == "#1.2", text.path
    counts = " ".join(rows[1].cells).split() if len(rows) > 2 else []
    if len(counts) != (2 if old else 4) or not all(map(str.isdecimal, counts)):
        raise InputError(
            f"{path} begins like a GCT file, so its second line must count the rows and the samples"
            f"{'' if old else ', then the annotations of each'}, and a table must follow."
        )
    genes, samples, side, top = [*map(int, counts), 1, 0][:4]
    header = rows[2]
    width = max(k + 1 for k, cell in enumerate(header.cells) if cell)
    broken = {k for row in text.irregular_rows(header.end, width, None) for k in range(row.line, row.end)}
    body = [k for k in text.filled_lines(header.end) if k not in broken]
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
    return Gct(body[top], 1 + side)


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
    if is_matrix_header(names):
        return True
    return (
        bool(_XENA_CORNER.fullmatch(names[0]))
        and _are_samples(names[1:])
        and _lists_features(labels, names[1:])
    )


def looks_transposed(frame: pd.DataFrame) -> str:
    """Why the individuals may be in the columns. Empty if nothing suggests it."""
    rows, columns = frame.index[:_SAMPLED_ROWS], frame.columns[:_SAMPLED_ROWS]
    if any(kind.fullmatch(key(frame.index.name)) for kind in (FEATURE_NAME, _MAY_NAME_FEATURES)):
        return f"its rows are labelled {quoted(frame.index.name)}"
    if any(mostly(kind, columns) and not mostly(kind, rows) for kind in (ACCESSION, _SAMPLE)):
        return f"its columns are named like samples ({listing(frame.columns)})"
    if _has_cell_lines(columns) and not _has_cell_lines(rows):
        return f"its columns are named like cell lines ({listing(frame.columns)})"
    if _lists_features(rows, columns, xena=bool(_XENA_CORNER.fullmatch(key(frame.index.name)))):
        return f"its rows are named like genes ({listing(frame.index)})"
    return ""


def _has_cell_lines(names: Any) -> bool:
    return sum(bool(_CELL_LINE.fullmatch(key(name))) for name in names) >= min(2, len(names))


def _are_samples(names: Any) -> bool:
    return mostly(_SHORT_SAMPLE, names) or mostly(_SAMPLE, names) or _has_cell_lines(names)


def _stem(label: Any) -> str:
    """A label less its numbers. Individuals mostly share one or two stems, and genes have many."""
    return re.sub(r"\d+", "0", key(label))


def _lists_features(rows: Any, columns: Any, xena: bool = False) -> bool:
    """Whether the rows are named like genes or probes, and the columns like samples.

    With `xena`, symbols on both sides count, since either side may be cell lines.
    """

    def are_symbols(labels: Any, kind: re.Pattern[str]) -> bool:
        stems = {*map(_stem, labels)}
        return mostly(kind, labels) and (len(stems) > max(4, len(labels) / 2) or stems == {"G0"})

    if any(kind.fullmatch(key(name)) for name in columns for kind in (_PROBE, _WELL_KNOWN_GENE)):
        return False
    if mostly(_PROBE, rows) or len({*map(_stem, filter(_WELL_KNOWN_GENE.fullmatch, map(key, rows)))}) > 1:
        return True
    coded = xena and are_symbols(columns, re.compile(r"[A-Z\d][A-Z\d._-]+"))
    return are_symbols(rows, _SYMBOL) and not _has_cell_lines(rows) and (coded or _are_samples(columns))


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
    """The positions of the columns that describe the variables. They stand before or after the samples."""
    names, top = [*map(key, frame.columns)], frame[:_SAMPLED_ROWS]
    others = [k for k, label in enumerate(names) if not ACCESSION.fullmatch(label)]
    if len(others) < len(names) and "ID_REF" in names[:2]:
        return others  # in GEO, every sample has an accession
    accessions = 2 * len(others) < len(names)
    last_sample = max({*range(len(names))} - {*others}, default=-1)
    of_numbers = not any(map(is_word, top.iloc[:, last_sample]))
    is_assay = names[0].upper() == "ENTITY_STABLE_ID"  # cBioPortal's, with properties of any name
    worded = {*np.flatnonzero([dtype.kind == "O" and of_numbers for dtype in top.dtypes])} & {*others}
    texts = {k for k in worded if is_text(cell for cell in top.iloc[:, k] if not is_limit(cell))}
    notes: list[int] = []
    for k in others:
        named = _ANNOTATION.fullmatch(names[k]) or UNNAMED.fullmatch(names[k])
        leading = k == len(notes) and (k in texts or (k == 0 and is_label(top.iloc[:, 0])))
        if named or leading or (k in texts and (accessions or is_assay)):
            notes.append(k)
    return notes + _numeric_annotations(top, name, notes, accessions, is_assay)


def _numeric_annotations(
    top: pd.DataFrame, name: str, notes: list[int], accessions: bool, is_assay: bool
) -> list[int]:
    """The columns at either end of the samples that are named unlike them, and placed or filled so too."""
    names = {k: key(label) for k, label in enumerate(top.columns) if k not in notes}
    stems, rest = Counter(map(_stem, names.values())), [*names]
    odd = {
        k
        for k, label in names.items()
        if stems[_stem(label)] == 1 and not (ACCESSION.fullmatch(label) or _CELL_LINE.fullmatch(label))
    }
    first, last = ([*takewhile(odd.__contains__, side)] for side in (rest, rest[::-1]))
    patterned = accessions or (is_assay and len(odd) == len(first) + len(last) < len(rest))

    def describes(k: int) -> bool:
        if is_assay and k in first and (patterned or any(k < note < rest[-1] for note in notes)):
            return True
        numberless = patterned and not re.search(r"\d", names[k])
        return numberless or _stands_apart(top.iloc[:, [k, rest[len(rest) // 2]]])

    found = sorted({*takewhile(describes, first), *takewhile(describes, last)})
    if found:
        fate = (
            f"of {name} are left out, since they seem to describe the rows. If they are individuals, name "
            "them like the others."
        )
        warn(f"The columns {listing(map(names.get, found))} {fate}", anonymous=f"{len(found)} columns {fate}")
    if accessions and (kept := [names[k] for k in sorted(odd) if k not in found]):
        fate = f"of {name} are read as individuals, though named unlike the rest."
        warn(f"The columns {listing(kept)} {fate}", anonymous=f"{len(kept)} columns {fate}")
    return found


def _stands_apart(pair: pd.DataFrame) -> bool:
    """Whether the first column has whole numbers where a sample has none, or is far larger throughout."""
    suspect, sample = (pd.to_numeric(column, errors="coerce").dropna().abs() for _, column in pair.items())
    whole = (suspect % 1 == 0).all() and (sample % 1 > 0).mean() > 0.5
    return len(suspect) > 2 and suspect.any() and (whole or suspect.min() > 10 * sample.max() > 0)
