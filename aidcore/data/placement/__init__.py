"""Rows on a GPU or on a Dask cluster.

`choice` decides where a table goes, `spans` cuts its rows for the journey, and `device` and `sharded` are
the `Rows` that result.
"""
