"""Solved fields as plain data, which solutions evaluate and writers write."""
