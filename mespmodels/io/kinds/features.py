"""Items to choose among, each a row of features: spectra, markers or embeddings."""

from mespmodels.formulations.core.errors import InputError
from mespmodels.io.dataset import Dataset, Options, Remarks
from mespmodels.io.kinds import designs
from mespmodels.io.table import Table
from mespmodels.problems.covariance import Covariance
from mespmodels.text import counted, listed


def from_table(table: Table, options: Options, remarks: Remarks) -> Dataset:
    key, columns = designs.parts(table, options)
    if not options.columns:
        if words := [column for column in columns if column.is_text]:
            remarks.notes.append(f"left out the text of {listed(map(table.title, words), 12)}")
        columns, kept = [column for column in columns if not column.is_text], list(map(table.find, options.keep))
        for column in columns:
            if column not in kept and designs.is_bookkeeping(column.name or "", column.numbers):
                raise InputError(
                    f"{table.title(column)} looks like an identifier, and would count as a feature. Give --label "
                    f"{table.handle(column)} or --drop {table.handle(column)} if it is one, or else --keep it."
                )
    if not columns:
        raise InputError("It has no column of numbers. Check its --delimiter, --columns and --drop.")
    if key is not None and key.name:
        remarks.notes.append(f"names from {table.title(key)}")
    noise = options.nugget or 0.0
    C = Covariance.from_factor(table.numbers(columns, complete=True), noise)
    summary = f"{counted(C.n, 'row')} of {counted(len(columns), 'feature')}, not centred; noise {noise:g}"
    return Dataset("features", C, None if key is None else key.text, summary)
