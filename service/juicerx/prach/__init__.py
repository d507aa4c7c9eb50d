"""The random-access preambles of 5G NR, as a cell."""
