"""Files of rows, and the features that they become. Each stage answers one question.

    bytes     source, decoding                       Which format, and which characters?
    dialect   dialect, quoting, delimited, formats   Where are the header, the rows and the cells?
    rows      rows, totals                           Which rows are data?
    cells     cells                                  What does a cell's text mean?
    columns   sample, kinds, labels, schema, hashing Which columns are used, and as what?
    order     survey, order, times                   In which order are the rows learnt?

`table.py` chains the first three, and `dataset.py` the rest. `frames.py` does the same for data
frames. Learning from the batches is the job of `fitting/`.
"""
