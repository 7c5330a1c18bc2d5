"""Timing, tables for the manual, and a stand-in for a GPU."""
