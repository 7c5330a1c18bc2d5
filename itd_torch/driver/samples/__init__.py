"""A sample as a material: periodic, or between platens."""
