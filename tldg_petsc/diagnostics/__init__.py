"""What is measured during a run: the series at every level, and the accuracy of the snapshots."""
