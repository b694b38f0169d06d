"""Aggregate and iterative disaggregate: the loop, and what it works with."""
