"""Measurements as loggers, spreadsheets and people save them."""
