"""The study, split into rows to fit, rows of new levels to learn from, and rows to predict."""

from support.study import study

ROWS = study()
OLD = ROWS[(ROWS.subj < "s17") & (ROWS.item < "i11")]
FRESH = ROWS.drop(OLD.index)
GIVEN, NEW = FRESH[FRESH.index % 3 > 0], FRESH[FRESH.index % 3 == 0]
