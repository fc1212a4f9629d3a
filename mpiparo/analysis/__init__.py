"""Diagnostics and plots of fitted models."""
