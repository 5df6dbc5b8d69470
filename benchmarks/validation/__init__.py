"""The validation suite: random observations and real files, imaged with no tuning and judged."""
