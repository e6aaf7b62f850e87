"""Warnings where the data cast doubt on a claim, with a file for each assumption. None of them changes a result."""
