"""Excursion sets, calibration and corrections for multiple tests."""
