"""This package measures a run as it goes: its series at every level, and the accuracy of its snapshots."""
