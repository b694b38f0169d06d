"""The experiments of Y. W. Park, "Optimization for L1-Norm Error Fitting via Data Aggregation".

published.csv holds the mean rounds and clusters from that paper's tables (arXiv 1703.04864).
"""
