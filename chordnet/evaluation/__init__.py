"""Metrics, comparison of systems, reports and plots."""
