"""The two minima: reconstruction and Procrustes."""
