"""Shapes learned by auto-decoders, in the manner and the file layout of DeepSDF."""
