"""Reads tables of measurements in the many forms in which loggers, spreadsheets and people save them."""
