"""The results that users get back: a field, a family of fields, or modes."""
