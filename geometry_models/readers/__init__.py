"""Reading files into geometries. `load` chooses the reader.

Readers take a list `notes`, and append a sentence to it for whatever they assumed or passed over.
`load` turns those into warnings.
"""
