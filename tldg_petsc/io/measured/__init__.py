"""Reads tables of measurements in the many forms in which loggers, spreadsheets and people save them.

`reader.py` is the way in. It turns a file into rows of text (`text_rows.py`, `workbook.py`, `loggers.py`), finds the
table among them (`layout.py`, `blocks.py`), and converts the chosen columns (`columns.py`) to a record (`record.py`).
"""
