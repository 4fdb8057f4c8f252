"""This package parses, differentiates and bounds users' functions, and searches them for jumps and peaks."""
