"""Each stepper with what goes with it: its checks, its judge of snapshots, its history file and its summary."""
