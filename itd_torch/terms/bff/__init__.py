"""The body-fitted function, for a boundary that is fixed everywhere."""
