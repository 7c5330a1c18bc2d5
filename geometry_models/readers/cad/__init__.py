"""STEP files, by OpenCASCADE."""
