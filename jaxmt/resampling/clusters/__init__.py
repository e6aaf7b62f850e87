"""Cluster mass (Maris and Oostenveld 2007) and threshold-free cluster enhancement (Smith and Nichols 2009)."""
