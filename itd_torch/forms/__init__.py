"""Weak forms and their data: the language in which equations speak to discretisations."""
