"""Checks that a plugin keeps the promises of its contract. Call `check_plugin` from a test."""

from aidcore.plugin.conformance.check import check_plugin

__all__ = ["check_plugin"]
