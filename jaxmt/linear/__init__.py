"""`fit`: from raw data and a design to a statistic for each feature. It knows nothing of resampling."""
