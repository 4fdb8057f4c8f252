"""LDG on a box with a tensor grid."""
