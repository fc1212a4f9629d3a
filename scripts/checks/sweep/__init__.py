"""The parts of the failure sweep, which is ../failures.py."""
